"""What a bench refuses, and how its nodes' readings become a record."""

import numpy as np
import pytest

from gridloop.configs import InputError, save_design
from gridloop.configs.experiments.plant_effects import LoadStep, PlantEffects
from gridloop.configs.experiments.run_folder import (
    FORMAT,
    Sample,
    Summary,
    node_record,
    save_summary,
)
from gridloop.configs.experiments.scenario import Scenario
from gridloop.configs.parsing.schema import convert
from gridloop.lab.preflight import Preflight
from gridloop.protocol.messages import Identity
from gridloop.runtime.host.recorder import Recorder
from gridloop.testbed.bench.events import BenchEvents, profile_steps
from gridloop.testbed.bench.measured import measured_record
from gridloop.testbed.expectations import worst_voltage_error
from support.designs import TRIO, design_from, grid_from

LOAD = 'load_device = { profile = "scpi-load", transport = "scpi", port = 1 }'
GRID = grid_from(
    TRIO.replace('name = "a"', 'name = "a"\nbus = "main"') + f'[[bus]]\nname = "main"\n{LOAD}'
)


def events(*tables):
    tree = {"duration": 9.0, "event": [{"at": 1.0, **table} for table in tables]}
    return convert(tree, Scenario, "test").events


@pytest.mark.parametrize(
    ("table", "why"),
    [
        ({"kind": "load", "dg": "b", "add_current": 1.0}, "'b' has no load_device"),
        ({"kind": "load", "dg": "a", "add_current": -1.0}, "only take back"),
        ({"kind": "pv", "bus": "main", "power": 1.0}, "no device that does this"),
        ({"kind": "unplug", "dg": "a"}, "no contactor"),
        ({"kind": "node_crash", "dg": "a"}, "lose its trips"),
        ({"kind": "broker_outage", "duration": 1.0}, "need the broker"),
        ({"kind": "message_loss", "probability": 0.5, "duration": 1.0}, "started itself"),
        ({"kind": "partition", "groups": [["a"]], "duration": 1.0}, "started itself"),
        ({"kind": "set", "voltage": 48.0}, "node c is too old"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_reason(table, why):
    bench = BenchEvents(GRID, own_broker=False)
    bench.old_nodes = ["c"]
    with pytest.raises(InputError, match=f"the '{table['kind']}' event at 1 s.*{why}"):
        bench.check(events(table))


def test_a_partition_of_a_live_bench_needs_consent():
    partition = events({"kind": "partition", "groups": [["a"]], "duration": 1.0})
    BenchEvents(GRID, own_broker=True, allow_crash=True).check(partition)
    with pytest.raises(InputError, match="Consent to that with --allow-crash"):
        BenchEvents(GRID, own_broker=True).check(partition)


def test_a_load_takes_back_only_what_was_added_before_at_its_bus():
    bench = BenchEvents(GRID, own_broker=True)
    bench.check([LoadStep(2.0, "a", -1.0), LoadStep(2.0, None, 1.0, bus="main")])
    assert bench.accept([LoadStep(2.0, "a", 1.0)]) == (LoadStep(2.0, None, 1.0, bus="main"),)
    bench.check([LoadStep(3.0, "a", -1.0)])
    with pytest.raises(InputError, match="only take back"):
        bench.check([LoadStep(1.0, "a", -1.0)])


def test_a_load_profile_becomes_steps_and_a_pv_profile_is_refused():
    def steps(**profiles):
        tree = {"bus": [{"name": "main", **profiles}]}
        return list(profile_steps(convert(tree, PlantEffects, "test")))

    assert steps(load_profile={"time": [1.0, 2.0], "current": [3.0, 1.0]}) == [
        LoadStep(1.0, None, 3.0, 0.0, "main"),
        LoadStep(2.0, None, -2.0, 0.0, "main"),
    ]
    with pytest.raises(InputError, match="pv_profile of 'main'"):
        steps(pv_profile={"time": [1.0], "power": [3.0]})


def test_a_local_address_of_a_node_on_another_machine_is_not_used_from_here():
    grid = grid_from(TRIO.replace('name = "b"', 'name = "b"\ndevice = { host = "192.0.2.1" }'))
    far = Identity(48.0, "", "another-machine")
    assert Preflight({"a": far, "b": far}, []).within_reach(grid) == ("b", "c")


@pytest.mark.parametrize(("lost", "error"), [(3, 0.0), (60, np.nan)])
def test_only_a_gap_that_a_node_rides_through_is_passed_over(tmp_path, lost, error):
    design = design_from(TRIO)
    save_design(design, tmp_path / "design.json")
    save_summary(Summary(FORMAT, "recorded", 5.0, {}), tmp_path)
    for name in design.grid.names:
        rows = [Sample(0.05 * k, 48.0, 1.0, 48.0, 0.0, 0.0, "running") for k in range(100)]
        if name == "a":
            rows[10 : 10 + lost] = [row._replace(voltage=None) for row in rows[10 : 10 + lost]]
        if name == "b":  # stopped, with a meter's offset
            rows[50:] = [r._replace(voltage=9.0, current=0.01, state="stopped") for r in rows[50:]]
        recorder = Recorder(node_record(tmp_path, name))
        recorder.write(rows)
        recorder.close()
    record = measured_record(tmp_path, 4.5)
    assert record.time[-1] == pytest.approx(4.5, abs=0.051)
    assert worst_voltage_error(record) == pytest.approx(error, nan_ok=True)
