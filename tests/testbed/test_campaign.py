import pytest

from gridloop.runtime.controller import Controller
from support.campaign import run_schedule
from support.designs import RING, SIX, SIX_IN_NODE, design_from


@pytest.mark.parametrize("seed", range(12))
def test_no_fault_schedule_gets_a_bad_command_written(seed):
    writes, _, violations = run_schedule(design_from([SIX, SIX_IN_NODE, RING][seed % 3]), seed)
    assert writes > 0
    assert violations == []


def test_the_campaign_would_notice_missing_limits(monkeypatch):
    monkeypatch.setattr(Controller, "_within_limits", lambda _, wanted: wanted)
    assert any(run_schedule(design_from(SIX), seed)[2] for seed in range(12))
