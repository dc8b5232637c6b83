"""A design's notes as values, against the sentences that stored designs hold."""

from pathlib import Path

import pytest

from gridloop.configs import load_design
from gridloop.configs.designs.notes import Cause, Notes, Recovery, Shortfall, SingleLosses

STORED = sorted(Path(__file__).parents[2].glob("released/57394ee/designs/*"))
LOSS = "After any one loss: "
AWKWARD = "a; b (3% off), 2 more"


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_stored_designs_notes_are_all_understood_and_written_back_as_they_were(path):
    design = load_design(path)
    assert design.stated.written() == design.notes
    assert not [each for each in design.stated.remarks if each.startswith(("Verified", LOSS))]


@pytest.mark.parametrize(
    ("sentence", "losses"),
    [
        (
            "shares within 1 point in 1.5e+03 s at worst of the 9 tried, without dg 7; the rest "
            "carry the load",
            SingleLosses(Recovery(1500.0, "dg 7", 9)),
        ),
        (
            "stable, of those tried, with its converter left on; records don't show it off; the "
            "rest can't carry the load evenly without a (unstable), b (104% of their rating), "
            f"{AWKWARD} (a bus 9.8% off), d (the voltage collapses), 3 more",
            SingleLosses(
                left_on=True,
                some_tried=True,
                shortfalls=(
                    ("a", Shortfall(Cause.UNSTABLE)),
                    ("b", Shortfall(Cause.OVERLOAD, 104)),
                    (AWKWARD, Shortfall(Cause.VOLTAGE, 9.8)),
                    ("d", Shortfall(Cause.COLLAPSE)),
                ),
                unlisted=3,
            ),
        ),
    ],
)
def test_the_single_losses_are_read_and_written(sentence, losses):
    notes = Notes.read([f"{LOSS}{sentence}."])
    assert (notes, str(losses)) == (Notes(single_losses=losses), sentence)


def test_the_weights_and_the_devices_of_function_23_are_read():
    late = "Verified for function 23, with its later commands, only at dg #2, #10."
    notes = Notes.read(["Hello.", "Verified for weights from 0.25 to 4.", late])
    assert notes == Notes(("Hello.",), (0.25, 4), None, {2, 10})


def test_an_unknown_cause_is_a_remark_and_never_no_shortfall():
    sentence = f"{LOSS}the rest can't carry the load evenly without a (gremlins)."
    assert Notes.read([sentence]) == Notes((sentence,))
