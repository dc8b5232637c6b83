"""`check_driver` passes sound drivers, and names the promise that each broken one breaks."""

import contextlib
import os
import re
import select
import threading
import tty

import pytest
from msgspec.structs import replace

from gridloop.configs import GridloopError
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.grid import Control
from gridloop.testbed import check_driver
from support.modbus import PATIENT, grid_of
from support.own_drivers import paper_grid
from support.scpi_bench import ScpiBench


def leisurely(grid):
    return replace(grid, control=Control(period=2.0))


@contextlib.contextmanager
def korad():
    """A supply on a pseudo-terminal that speaks as libsigrok's notes say, into 12 ohms."""
    own, other = os.openpty()
    tty.setraw(other)
    state, ended = {"VSET": 5.0, "ISET": 1.0, "OUT": 0.0}, threading.Event()
    command = re.compile(rb"(VSET)1:(\d\d\.\d\d)|(ISET)1:(\d\.\d{3})|(OUT)([01])|[A-Z]+1?\?")

    def serve():
        heard = b""
        while not ended.is_set():
            heard += os.read(own, 99) if select.select([own], [], [], 0.02)[0] else b""
            while match := command.match(heard):
                heard, volts = heard[match.end() :], state["VSET"] * state["OUT"]
                if setting := [part.decode() for part in match.groups() if part]:
                    state[setting[0]] = float(setting[1])
                    continue
                replies = {
                    b"VOUT1?": f"{volts:05.2f}",
                    b"IOUT1?": f"{volts / 12:.3f}",
                    b"VSET1?": f"{state['VSET']:05.2f}",
                    b"ISET1?": f"{state['ISET']:.3f}",
                    b"STATUS?": chr(0x41 if state["OUT"] else 0x01),
                }
                os.write(own, replies[match[0]].encode())

    (thread := threading.Thread(target=serve)).start()
    try:
        yield os.ttyname(other), state
    finally:
        ended.set()
        thread.join()
        os.close(own)
        os.close(other)


def test_the_example_conforms(pytestconfig):
    with korad() as (port, state):
        driver = f"{pytestconfig.rootpath}/examples/korad_supply.py:KoradSupply"
        at = Endpoint(driver=driver, options={"port": port, "pause": 0}, timeout=PATIENT)
        grid = leisurely(grid_of(at, Endpoint(port=1), voltage=24.0))
        assert len(check_driver(grid, "dg1", arm=True)) == 9
    assert state == {"VSET": 22.8, "ISET": 5.0, "OUT": 0}


def test_a_profile_can_be_checked_too():
    bench = ScpiBench(lag=0.002)
    with bench.instruments[2].on_tcp() as port:
        at = Endpoint(
            "scpi-supply", "scpi", port=port, timeout=PATIENT, refresh=0, response_time=0.01
        )
        grid = grid_of(at, Endpoint(port=1), voltage=8.0)
        assert check_driver(leisurely(grid), "dg1", arm=True)
    assert not bench.supplies[2].on


def test_nothing_is_touched_without_consent():
    grid, supply = paper_grid()
    with pytest.raises(GridloopError, match="arm=True"):
        check_driver(grid, "dg1")
    assert supply.calls == []


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ("SwitchesOnWithEachWrite", "a set-point leaves an output off.*Its output is off"),
        ("ResetsOnConnecting", "leave a live output on"),
        ("OnlySaysOff", "a stop switches a live output off.*45.6 V.*may still be on"),
        ("ReadsMillivolts", "it reads 48000 V"),
        ("CurrentReversed", "Check the sign"),
        ("SaysOffInWords", "not a Setting of a flag"),
        ("Asynchronous", "is async, so it did nothing"),
    ],
)
def test_a_broken_driver_is_caught(driver, message):
    grid, supply = paper_grid(driver)
    with pytest.raises(GridloopError, match=message):
        check_driver(leisurely(grid), "dg1", arm=True, patience=0.05)
    assert supply.on == (driver == "OnlySaysOff")
