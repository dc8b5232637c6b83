"""A design in words. What is proved about the model stays apart from what was checked as run."""

from collections.abc import Collection

from ...configs.design_file import Design, Verification

_METHODS = {
    "codesign": "co-designed gains and links",
    "lines": "baseline: consensus along the power lines",
    "droop": "baseline: droop",
    "dense": "baseline: dense stabilising gain",
}
_MAX_LISTED_LINKS = 12


def summarize(design: Design) -> list[str]:
    """The lines that `gridloop design` prints."""
    grid, count = design.grid, len(design.grid.generators)
    volts = design.equilibrium.voltage.values()
    links = f"{len(design.links)} of {count * (count - 1) // 2} possible"
    if 0 < len(design.links) <= _MAX_LISTED_LINKS:
        links += ": " + ", ".join("–".join(link) for link in design.links)
    lines = [
        f"{grid.name}: {count} generators, {_METHODS[design.method]}",
        _row("equilibrium", f"shares {design.equilibrium.share:.1%}, {_span(volts)} V"),
        _row("local gain", _local_gain(design)),
        _row("links", links),
    ]
    if figures := design.verification:
        lines += _certificate(design, figures) + _deployed(design, figures)
    return lines + [f"Note: {note}" for note in design.notes]


def _local_gain(design: Design) -> str:
    voltage, current = zip(*map(design.local_gain, design.grid.names), strict=True)
    if not any(voltage + current):
        return "none"
    return f"k_V {_span(voltage)}, k_I {_span(current)} Ω, in the {design.grid.control.local_loop}"


def _certificate(design: Design, figures: Verification) -> list[str]:
    claim, hierarchy = design.certificate, design.certificate.hierarchy
    model = "model fitted to the records" if design.identified else "design model"
    by_lmis = hierarchy and hierarchy.gamma == claim.gamma
    source = "the dissipativity LMIs" if by_lmis else "the whole grid's norm"
    open_loop = f"{figures.open_loop_gain:.4g}" if figures.open_loop_gain else "unstable"
    lines = [
        f"Certificate, about the {model} ({claim.time} time, static gain, no delays)",
        _row("γ", f"{claim.gamma:.4g}, from {source}"),
        _row("true gain", f"{figures.true_gain:.4g} (open loop: {open_loop})"),
    ]
    if hierarchy:
        margins = f"local {figures.local_margin:.2g}, global {figures.global_margin:.2g}"
        lines.append(_row("LMI margins", f"{margins}, for γ = {hierarchy.gamma:.4g}"))
    return lines


def _deployed(design: Design, figures: Verification) -> list[str]:
    grid = design.grid
    lines = [
        f"Verification, of the loop as deployed (period {_time(grid.control.period)}, "
        f"commands up to {_time(figures.command_delay)} late)",
        _row("sampled loop", f"stable, spectral radius {figures.spectral_radius:.6g}"),
    ]
    if figures.certified_age is not None:
        ages = f"stable up to {_time(figures.certified_age)} (max_age {_time(grid.max_age)})"
        lines.append(_row("message age", ages))
    sharing = "shares stay unequal"
    if figures.settling_time is not None and figures.fine_settling_time is not None:
        sharing = (
            f"shares within 1 point in {_time(figures.settling_time)}, "
            f"0.1 point in {_time(figures.fine_settling_time)}"
        )
    return [*lines, _row("load step", f"{sharing} (predicted)")]


def _row(label: str, text: str) -> str:
    return f"  {label:<14}{text}"


def _span(values: Collection[float]) -> str:
    low, high = f"{min(values):.4g}", f"{max(values):.4g}"
    return low if low == high else f"{low} to {high}"


def _time(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"
