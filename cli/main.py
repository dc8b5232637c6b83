"""Finds the commands, and turns our errors into one message and an exit status."""

import importlib
import pkgutil
from typing import Any

import click

from ..configs.errors import GridloopError, InputError
from ..lab.clock import now
from . import INTERRUPTED, TYPED, commands

_ORDER_OF_USE = {
    "Design": ("init", "design", "verify", "compare", "export"),
    "Simulate": ("demo", "sil", "plant"),
    "Bench": (
        "probe",
        "run",
        "deploy",
        "node",
        "start",
        "set",
        "apply",
        "collect",
        "stop",
        "reset",
    ),
    "Watch": ("status", "monitor", "record", "report"),
}


class _Commands(click.Group):
    """Imports a command only when it is asked for, so a node never loads the solver."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{commands.__name__}.{cmd_name}").command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands in their order of use, and last any that has no group yet."""
        found = {name: self.get_command(ctx, name) for name in self.list_commands(ctx)}
        column = max(map(len, found))
        groups = {**_ORDER_OF_USE, "Other": tuple(found)}
        for title, names in groups.items():
            rows = [
                (name.ljust(column), command.get_short_help_str(limit=200))
                for name in names
                if (command := found.pop(name, None))
            ]
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        ctx.meta[TYPED] = now()
        try:
            return super().invoke(ctx)
        except GridloopError as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except ModuleNotFoundError as error:
            click.echo(
                f"error: this command needs the package {error.name!r}, which a node-only "
                "install leaves out. Run it on a machine with the full install.",
                err=True,
            )
            ctx.exit(2)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED)


@click.group("gridloop", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gridloop")
def main() -> None:
    """Design a DC microgrid's controllers, rehearse them in simulation, and run them.

    Exit status: 0 success; 1 no valid design, a failed check or a failed run; 2 bad usage or a
    bad file.
    """
