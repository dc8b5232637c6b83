import pytest

from gridloop.protocol.alarms import Frozen
from gridloop.runtime.core.arbiter.precedence import Arbiter
from gridloop.runtime.core.safety.interlock import Interlock
from gridloop.runtime.core.supervision.watches import Watches
from gridloop.runtime.core.values import Findings
from gridloop.runtime.orders.rules import Orders
from support.campaign import GRIDS, HARMLESS, SUPPLIES, run_harmless, run_schedule
from support.designs import TRIO, design_from


@pytest.mark.parametrize("seed", range(12))
def test_no_fault_schedule_breaks_a_rule(seed):
    counts, violations = run_schedule(design_from(GRIDS[seed % len(GRIDS)]), seed)
    assert counts["writes"] > 0
    assert violations == []


@pytest.mark.parametrize(
    ("owner", "part", "fault", "rule"),
    [
        (Arbiter, "_within_limits", lambda _, wanted: wanted, "command out of limits"),
        (Interlock, "stop_verified", True, "false confirmation"),
        (Orders, "_require_no_stop_since", lambda *_: None, "energised after a stop"),
    ],
)
def test_the_campaign_notices_a_planted_fault(monkeypatch, owner, part, fault, rule):
    monkeypatch.setattr(owner, part, fault)
    results = (run_schedule(design_from(TRIO), seed) for seed in range(200))
    assert any(violation[0] == rule for result in results for violation in result.violations)


@pytest.mark.parametrize("kind", HARMLESS)
def test_what_is_harmless_raises_no_alarm(kind):
    assert run_harmless(design_from(SUPPLIES), kind, seed=1) == []


@pytest.mark.parametrize("kind", ["noise", "collect"])
def test_a_false_alarm_would_be_counted(monkeypatch, kind):
    monkeypatch.setattr(Watches, "examine", lambda *_: Findings((Frozen("wolf"),)))
    assert "wolf" in run_harmless(design_from(SUPPLIES), kind, seed=1)[0]
