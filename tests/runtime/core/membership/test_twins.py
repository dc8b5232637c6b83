import pytest

from gridloop.protocol.alarms import Twin
from gridloop.protocol.messages import Broadcast, Cues, Identity, Output, Role
from gridloop.runtime.core.membership.twins import TwinWatch

OURS = Identity(48.0, "unit 1")


def message(role=Role.ABSENT, cue=None):
    return Broadcast(role, b"", 99, 0.0, Output(0, 0, 0, 0), {}, Cues(twin=cue))


def watch(identity=OURS, period=0.1):
    """It remembers another node for 1.5 s."""
    return TwinWatch(identity, period, max_age=0.5)


def cues_of(identity, commanding):
    other = watch(identity)
    other.hear(0.0, message(), True)
    return other.cue(0.0, commanding)


def test_a_node_that_is_alone_says_nothing():
    alone = watch()
    assert (alone.alarm(0), alone.cue(0, True)) == (None, None)
    assert (alone.has_rival(0), alone.is_listening(0), alone.ever_heard) == (False, False, False)


@pytest.mark.parametrize("commanding", [True, False])
@pytest.mark.parametrize("same_design", [True, False])
@pytest.mark.parametrize("other", [OURS, Identity(48.0, "unit 2"), Identity(24.0, "unit 1")])
def test_a_twin_is_named_and_is_a_rival_if_it_commands(other, same_design, commanding):
    ours, cues = watch(), cues_of(other, commanding)
    assert cues.commanding == commanding
    ours.hear(10.0, message(cue=cues), same_design)
    assert ours.ever_heard  # or the node would ask nothing further
    assert ours.alarm(11.5) == Twin(same_converter=other is OURS)
    assert ours.has_rival(11.5) == (commanding and (same_design or other is OURS))
    assert (ours.alarm(11.6), ours.has_rival(11.6), ours.cue(11.6, True)) == (None, False, None)
    ours.hear(20.0, message(), same_design)
    assert ours.alarm(20.0) is None


@pytest.mark.parametrize("role", list(Role))
@pytest.mark.parametrize("same_design", [True, False])
def test_an_older_node_counts_once_it_cannot_be_an_earlier_runs_last_message(role, same_design):
    ours = watch()
    for now in (10.0, 11.5):
        ours.hear(now, message(role), same_design)
        assert (ours.alarm(now), ours.has_rival(now), ours.is_listening(now)) == (
            None,
            False,
            False,
        )
    ours.hear(11.6, message(role), same_design)
    assert ours.alarm(11.6) == Twin(same_converter=None)
    assert ours.has_rival(11.6) == (same_design and role is Role.SHARING)


@pytest.mark.parametrize(("period", "wait"), [(0.1, 0.5), (0.25, 1.0)])
def test_a_node_listens_first_and_longer_while_it_is_unsure(period, wait):
    ours = watch(period=period)
    ours.listen(10.0)
    assert (ours.is_listening(9.99 + wait), ours.is_listening(10 + wait)) == (True, False)
    ours.hear(10.25, message(), True)
    assert (ours.is_listening(10.24 + wait), ours.is_listening(10.25 + wait)) == (True, False)
