"""The simulator behind SCPI profiles, with gridloop's driver and with PyVISA as its client."""

import asyncio

import pytest
import pyvisa
from msgspec.structs import replace

from gridloop.configs.hardware.profile import load_profile
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.shipped import shipped
from gridloop.drivers.device import open_device, open_load
from gridloop.sim_plant.plant import Plant
from gridloop.sim_plant.server import serve
from support.modbus import PATIENT, closing, grid_of, in_loop

PROFILES = {name: each for name in shipped("profiles") if (each := load_profile(name)).scpi}


def bench(name, serial_port=None):
    """A grid in which dg1 has that profile, in the role that suits it and on its last channel."""
    profile = PROFILES[name]
    at = Endpoint(name, "scpi", port=1, serial_port=serial_port, timeout=PATIENT)
    at = replace(at, channel=profile.scpi.channels, refresh=0.0)
    role = "load_device" if profile.is_load else "device" if profile.scpi.command else "meter"
    grid = grid_of(Endpoint(timeout=PATIENT), Endpoint())
    hasty = replace(profile, gap=0.0, scpi=replace(profile.scpi, reply_pause=0.0))
    generators = (replace(grid.generators[0], **{role: at}), grid.generators[1])
    return replace(grid, generators=generators, profiles=grid.profiles | {name: hasty})


@pytest.mark.parametrize("serial_port", [None, "/dev/no-such-port"])
@pytest.mark.parametrize("name", [name for name in PROFILES if not PROFILES[name].is_load])
@in_loop
async def test_every_shipped_profile_runs_a_converter(name, serial_port):
    plant = Plant(grid := bench(name, serial_port))
    async with (
        serve(plant, grid, lambda: None, paced=False) as served,
        closing(open_device(served, "dg1")) as device,
    ):
        converter = plant.converters[0]
        assert await device.stop()
        assert not converter.setting().enabled
        await device.start(47.0, None)
        for step in range(1, 9):
            await device.write(49.0)
            plant.advance(0.5 * step)
        reading, truth = await device.read(), converter.measure()
        assert truth.current > 3.5
        assert reading[:4] == pytest.approx(truth[:4], rel=1e-6)
        assert (await device.read_setting())[:2] == (True, 49.0)
        plant.advance(5.1)
        assert converter.setting().enabled == (name not in ("delta-sm15k", "scpi-meter"))


@pytest.mark.parametrize("name", [name for name in PROFILES if PROFILES[name].is_load])
@in_loop
async def test_every_shipped_load_draws_from_its_bus(name):
    plant = Plant(grid := bench(name))

    def total():
        plant.advance(plant.time + 1)
        return sum(each.measure().current for each in plant.converters)

    async with (
        serve(plant, grid, lambda: None, paced=False) as served,
        closing(open_load(served, "dg1")) as load,
    ):
        before = total()
        await load.start(2.0)
        assert total() - before == pytest.approx(2.0, abs=0.02)
        assert (await load.read())[:2] == pytest.approx((plant.converters[0].measure().voltage, 2))
        assert await load.stop()
        assert total() == pytest.approx(before)


@pytest.mark.parametrize("serial_port", [None, "/dev/no-such-port"])
@in_loop
async def test_pyvisa_talks_to_the_simulator(serial_port):
    plant = Plant(grid := bench("scpi-supply", serial_port))

    def session(at):
        name = (
            f"ASRL{at.serial_port}::INSTR"
            if serial_port
            else f"TCPIP::{at.host}::{at.port}::SOCKET"
        )
        keys = {"read_termination": "\n", "write_termination": "\n", "timeout": 1000 * PATIENT}
        with pyvisa.ResourceManager("@py").open_resource(name, **keys) as supply:
            assert len(supply.query("*IDN?").split(",")) == 4
            supply.write(":source:voltage 4.75E1; CURR 3")
            assert supply.query("VOLT?;:CURRent?;SYST:ERR?") == '47.5000;3.0000;0,"No error"'
            volts = supply.query_ascii_values("MEASure:VOLTage?")
            for line in ("FREQ 50", "VOLT 1E200", "OUTPut 0"):
                supply.write(line)
            codes = [supply.query("SYSTem:ERRor?").partition(",")[0] for _ in range(3)]
            assert (codes, supply.query("OUTP?")) == (["-113", "-222", "0"], "0")
            return volts

    async with serve(plant, grid, lambda: None, paced=False) as served:
        truth = plant.converters[0].measure().voltage
        assert await asyncio.to_thread(session, served.generators[0].device) == pytest.approx(
            [truth]
        )
    assert plant.converters[0].setting()[:2] == (False, 47.5)
