"""A design's two claims, kept apart: the certificate, and the verification as deployed."""

from typing import NamedTuple

from ..configs.design_file import Design
from .wording import seconds


class Section(NamedTuple):
    title: str
    scope: str
    rows: list[tuple[str, str]]


def evidence_of(design: Design | None) -> list[Section]:
    if design is None:
        return []
    certificate, found, grid = design.certificate, design.verification, design.grid
    model = {
        "Certified gain γ": f"{certificate.gamma:.4g}, in {certificate.time} time",
        "True gain": found and f"{found.true_gain:.4g}",
        "Open-loop gain": found and found.open_loop_gain and f"{found.open_loop_gain:.4g}",
        "Least margin of the local LMIs": found
        and found.local_margin
        and f"{found.local_margin:.2e}",
        "Margin of the global LMI": found and found.global_margin and f"{found.global_margin:.2e}",
        "Method": design.method,
        "Seal": design.seal,
    }
    deployed = {"Verified": "no"}
    if found:
        certified = seconds(found.certified_age) if found.certified_age else "none"
        deployed = {
            "Period": seconds(grid.control.period),
            "Command delay checked up to": seconds(found.command_delay),
            "Spectral radius": f"{found.spectral_radius:.6f}",
            "Certified message age": f"{certified} (max_age {seconds(grid.max_age)})",
            "Predicted settling to 1 point": found.settling_time and seconds(found.settling_time),
        }
    return [
        Section(
            "Certificate",
            "About the design model: it says nothing of sampling, delay or lost messages.",
            [(label, text) for label, text in model.items() if text],
        ),
        Section(
            "Verification as deployed",
            "About the sampled loop, with its hold, command delay and message age.",
            [(label, text) for label, text in deployed.items() if text]
            + [("Note", note) for note in design.notes],
        ),
    ]
