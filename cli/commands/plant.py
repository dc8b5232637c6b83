import os

import click


@click.command("plant")
@click.argument("grid_file", metavar="GRID")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=5020,
    show_default=True,
    help="The TCP port; 0 picks a free one. Further buses take the ports after it.",
)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
def command(grid_file: str, port: int, host: str) -> None:
    """Run the simulated plant alone, behind Modbus or SCPI.

    The converters are on at the grid's rated voltage until they are commanded. Each has the
    profile and the transport that GRID gives it. Ctrl-C ends the plant.
    """
    # The matrices are small, so more threads only spin. NumPy reads this when it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from ...configs.microgrid.grid import Grid, load_grid
    from ...runtime.host.system import run_on_fastest_loop
    from ...sim_plant.server import wired_devices
    from ...sim_plant.standalone import run_plant

    def announce(served: Grid) -> None:
        wired = [(n, role.removesuffix("_device"), at) for n, role, at in wired_devices(served)]
        width = max(len(name) for name, _, _ in wired)
        lines = [f"{name:{width}}  {role:6}  {at.summary}" for name, role, at in wired]
        click.echo("\n".join([*lines, f"Serving {served.name}. Press Ctrl-C to end."]))

    run_on_fastest_loop(run_plant(load_grid(grid_file), host, port, announce))
