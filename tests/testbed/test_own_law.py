"""A user's law with parameters from a file, and a vector for its neighbours."""

import math
import struct

import pytest

from gridloop.configs import GridloopError
from gridloop.protocol.messages import NO_CUES, Broadcast, Output, Role
from gridloop.protocol.wire import decode_broadcast, encode_broadcast
from gridloop.runtime import DesignedLaw
from gridloop.runtime.host.plugin import law_reference, load_law
from support.designs import TRIO, design_from, grid_from


class Telling(DesignedLaw):
    parameters = {"tag": 0.0, "length": 2}  # noqa: RUF012
    heard = {}  # noqa: RUF012

    def decide(self, own, neighbours):
        self.vector = [self.parameters["tag"]] * self.parameters["length"]
        for name, output in neighbours.items():
            _voltage, _current, _share, _consensus = output
            self.heard[self.name, name] = output.vector
        return super().decide(own, neighbours)


@pytest.fixture
def told(tmp_path):
    def law(text):
        (tmp_path / "gains.toml").write_text(text)
        return Telling.with_parameters(tmp_path / "gains.toml")

    return law


def test_each_node_gets_its_parameters_and_hears_its_neighbours_vectors(gridloop_testbed, told):
    law = told("tag = 1.5\n[dg.b]\ntag = -7\nlength = 8\n[dg.c]\nlength = 0")
    gridloop_testbed(grid_from(TRIO), design_from(TRIO), law=law).run(0.5)
    from_b = (-7.0,) * 8
    expected = {("b", "a"): (1.5, 1.5), ("a", "b"): from_b, ("c", "b"): from_b, ("b", "c"): ()}
    assert Telling.heard == expected


@pytest.mark.parametrize(("text", "why"), [("length = 9", "the most is 8"), ("tag = inf", "inf")])
def test_a_vector_that_cannot_be_sent_trips_the_node(told, text, why, gridloop_testbed):
    with pytest.raises(GridloopError, match=why):
        gridloop_testbed(grid_from(TRIO), design_from(TRIO), law=told(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tga = 1.0", "gains.toml: tga: the law has no such parameter. Did you mean 'tag'"),
        ("[dg.a]\nlength = 2.5", "dg.a.length: expected a whole number"),
        ("dg = 3", r"Write them as \[dg.NAME\]"),
        ("[dg.d]\ntag = 1", "the grid has no generator 'd'"),
    ],
)
def test_a_wrong_parameter_is_refused(told, text, message):
    with pytest.raises(GridloopError, match=message):
        told(text)(design_from(TRIO), "a")


def test_a_node_process_finds_the_same_law_and_parameters(tmp_path, pytestconfig):
    (gains := tmp_path / "my: gains@1.toml").write_text("gain = 0.5")
    law = load_law(f"{pytestconfig.rootpath}/examples/integral_sharing.py:IntegralSharing@{gains}")
    assert load_law(law_reference(law))(design_from(TRIO), "a").parameters == {"gain": 0.5}


@pytest.mark.parametrize(
    ("sent", "heard"), [((1.0, 2.0), (1.0, 2.0)), ((1.0, math.nan), ()), ((1.0,) * 9, ())]
)
def test_a_vector_travels_as_documented_and_a_bad_one_is_dropped_whole(sent, heard):
    values = Output(48.0, 5.0, 0.5, 0.0)
    payload = encode_broadcast(Broadcast(Role.SHARING, b"12345678", 77, 1.0, values, {99: 0.0}))
    message = decode_broadcast(payload + b"".join(struct.pack("<Id", 15, x) for x in sent))
    assert (message.output, message.output.vector, message.cues) == (values, heard, NO_CUES)
