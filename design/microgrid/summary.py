"""A design in words, with the certificate kept apart from the verification as deployed."""

from collections.abc import Collection
from typing import NamedTuple

from ...configs.designs.data_evidence import DataEvidence
from ...configs.designs.design_file import Design, Verification
from ...configs.designs.notes import WARNING
from .checks.data_evidence import fitted_at_period
from .modular.subsets import tested_subsets
from .notes import start_notes

_METHODS = {
    "codesign": "certified gains and designed links",
    "paper": "the paper's gains, and designed links",
    "modular": "modular, with a certificate for each",
    "lines": "baseline: consensus along the power lines",
    "droop": "baseline: droop",
    "dense": "baseline: dense stabilising gain",
}
_MAX_LISTED_LINKS = 12
_SEARCHED = "searched for the worst case"


class Section(NamedTuple):
    """One titled part of a summary."""

    title: str
    rows: list[tuple[str, str]]
    """Labels with their texts."""


_ASSUMED = Section(
    "Assumed in that proof",
    [
        ("restoration", "the voltage error is not fed back into θ: that loop is only tested"),
        ("timing", "nodes tick together, and each one's command delay and lag are constant"),
        ("local loops", "continuous; `gridloop export` checks them as sampled, on the whole grid"),
        ("linearity", "no limit acts, weights are 1, and both ends of a link use it"),
    ],
)


def describe(design: Design) -> list[Section]:
    """The design, its certificate, and its verification as deployed. Notes are apart."""
    sections = [_overview(design)]
    figures = design.verification
    if figures and design.method == "modular":
        sections += [_proved(design, figures), _ASSUMED, _tested(design, figures)]
    elif figures:
        sections += [_certificate(design, figures), _deployed(design, figures)]
    if design.data:
        sections.append(Section("What the records establish", _data_rows(design, design.data)))
    return sections


def summarize(design: Design) -> list[str]:
    """The lines that `gridloop design` prints."""
    lines = []
    for title, rows in describe(design):
        lines += [title, *(f"  {label:<12}  {text}" for label, text in rows)]
    return lines + [
        each if each.startswith(WARNING) else f"Note: {each}" for each in remarks(design)
    ]


def remarks(design: Design) -> tuple[str, ...]:
    """The design's notes, and what today's nodes make of it, which a stored design lacks."""
    return *design.remarks, *start_notes(design)


def duration(seconds: float) -> str:
    """A time in words: seconds from 1 s up, else milliseconds."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def _overview(design: Design) -> Section:
    grid, count = design.grid, len(design.grid.generators)
    volts = _span((design.equilibrium.voltage | (design.equilibrium.bus_voltage or {})).values())
    voltage, current = zip(*map(design.local_gain, grid.names), strict=True)
    gain = f"k_V {_span(voltage)}, k_I {_span(current)} Ω, in the {grid.control.local_loop}"
    links = f"{len(design.links)} of {count * (count - 1) // 2} possible"
    if 0 < len(design.links) <= _MAX_LISTED_LINKS:
        links += ": " + ", ".join("–".join(link) for link in design.links)
    rows = [
        ("equilibrium", f"shares {design.equilibrium.share:.1%}, {volts} V"),
        ("local gain", gain if any(voltage + current) else "none"),
        *_gain_origin(design),
        ("links", links),
    ]
    buses = f" on {len(grid.bus_names)} bus{'es' * (len(grid.bus_names) > 1)}" * bool(grid.buses)
    return Section(f"{grid.name}: {count} generators{buses}, {_METHODS[design.method]}", rows)


def _gain_origin(design: Design) -> list[tuple[str, str]]:
    """What chose the static gain, and what part the LMIs had in it."""
    if design.method == "paper":
        return [("chosen by", "the LMIs of Props. 5 and 4, unchanged")]
    gains = [(name, other) for name, row in design.gain.items() for other in row if any(row[other])]
    if design.method not in ("codesign", "modular", "lines") or not gains:
        return []
    if design.method == "modular":
        return [("chosen by", "a closed-form damping rule; no LMI is used")]
    by_lmis = design.gain_certificate.hierarchy or (design.data and design.data.generators)
    proof = "the LMIs certify it" if by_lmis else "the whole grid's norm certifies it"
    between = any(name != other for name, other in gains)
    added = ", and Prop. 4 adds gains between generators" * between
    return [("chosen by", f"a closed-form damping rule; {proof}{added}")]


def _certificate(design: Design, figures: Verification) -> Section:
    grid, claim, hierarchy = design.grid, design.gain_certificate, design.gain_certificate.hierarchy
    by_lmis = (hierarchy and hierarchy.gamma == claim.gamma) or (
        design.data and design.data.generators
    )
    source = "the dissipativity LMIs" if by_lmis else "the whole grid's norm"
    open_loop = f"{figures.open_loop_gain:.4g}" if figures.open_loop_gain else "unstable"
    rows = [
        ("γ", f"{claim.gamma:.4g}, from {source}"),
        ("true gain", f"{figures.true_gain:.4g} (open loop: {open_loop})"),
    ]
    if hierarchy:
        margins = f"local {figures.local_margin:.2g}, global {figures.global_margin:.2g}"
        rows.append(("LMI margins", f"{margins}, for γ = {hierarchy.gamma:.4g}"))
    model = "model fitted to the records" if design.data else "design model"
    time = "continuous" if claim.time == "continuous" else f"{duration(claim.time_unit)} steps"
    omitted = ", line inductance" * any(line.inductance for line in grid.lines)
    omitted += ", slow devices" * bool(design.timing) + ", tolerance" * bool(grid.control.tolerance)
    return Section(
        f"Certificate, about the {model} ({time}; leaves out sharing, delays{omitted})", rows
    )


def _deployed(design: Design, figures: Verification) -> Section:
    grid = design.grid
    rows = [("sampled loop", f"stable, spectral radius {figures.spectral_radius:.6g}")]
    if figures.certified_age is not None:
        age = f"stable up to max_age, {duration(grid.max_age)}"
        age += ", after any one link fails too" * design.redundant
        rows += [("message age", f"{age}; nodes drop older messages"), _network(design)]
    rows += _ranges(design)
    sharing = "shares stay unequal"
    if figures.settling_time is not None and figures.fine_settling_time is not None:
        sharing = (
            f"shares within 1 point in {duration(figures.settling_time)}, "
            f"0.1 point in {duration(figures.fine_settling_time)}"
        )
    rows.append(_load_step(design, sharing))
    rows += _one_loss(design)
    period, late = duration(grid.control.period), duration(figures.command_delay)
    title = f"Verification, of the loop as deployed (period {period}, commands up to {late} late)"
    return Section(title, rows)


def _proved(design: Design, figures: Verification) -> Section:
    grid = design.grid
    timing = [design.timing_of(name) for name in grid.names]
    refresh = max(each.refresh for each in timing)
    lag = max(each.response_time for each in timing)
    ohms = _span([each.resistance for each in (design.generator_certificates or {}).values()])
    period, late = duration(grid.control.period), duration(figures.command_delay)
    rows = [
        ("local gain", f"each generator is passive, behind {ohms} Ω"),
        ("sharing", f"stable: loop gain {figures.sharing_loop_gain:.3g} < 1, ringing included"),
        ("consensus", f"θ is stable: loop gain {figures.consensus_loop_gain:.3g} < 1"),
        ("message age", f"any pattern up to {duration(grid.max_age)}"),
        _network(design),
        ("commands", f"every {period}, each node's up to {late} late"),
    ]
    if refresh:
        rows.append(("readings", f"held for 0 to {duration(refresh)}, in whole ticks"))
    if lag:
        rows.append(("set-points", f"lagging by 0 to {duration(lag)}, in any mix"))
    if tolerance := grid.control.tolerance:
        rows.append(("tolerance", f"filters, loads and lines up to {100 * tolerance:g}% off"))
    return Section("Proved, for every subset of the generators and of the links", rows)


def _tested(design: Design, figures: Verification) -> Section:
    restoration, weights = "stable in simulated load steps, with all generators on", "only 1"
    if figures.spectral_radius is not None:
        restoration = f"stable, spectral radius {figures.spectral_radius:.6g}; "
        restoration += f"also for {tested_subsets(len(design.grid.names))}"
    if span := design.weight_range:
        weights = f"{span.lowest:g} to {span.highest:g} for each generator ({_SEARCHED})"
    sharing = "shares are not within 1 point by the end of the simulation"
    if figures.settling_time is not None:
        fine = figures.fine_settling_time
        sharing = f"shares within 1 point in {duration(figures.settling_time)}"
        sharing += "" if fine is None else f", 0.1 point in {duration(fine)}"
    rows = [
        ("restoration", restoration),
        ("weights", weights),
        _load_step(design, sharing),
    ]
    return Section("Only tested, on the whole loop", rows + _one_loss(design))


def _network(design: Design) -> tuple[str, str]:
    """A node counts a lasting delay twice, as it has no clock in common with its neighbour.

    The message may also wait a period for the next tick.
    """
    grid = design.grid
    if (usable := (grid.max_age - grid.control.period) / 2) <= 0:
        return "network", "no room for any delay: raise control.max_age to 2 periods or more"
    return "network", f"a delay of up to {duration(usable)} each way; beyond that, sharing stops"


def _load_step(design: Design, sharing: str) -> tuple[str, str]:
    unless = ", unless a node trips" * bool(design.stated.step_trips)
    return "load step", f"{sharing}{unless} (predicted)"


def _one_loss(design: Design) -> list[tuple[str, str]]:
    losses = design.stated.single_losses
    return [("one loss", str(losses))] if losses else []


def _ranges(design: Design) -> list[tuple[str, str]]:
    """The slow devices, tolerance and weights that the verification covers, and how it does."""
    grid, rows = design.grid, []
    timing = [design.timing_of(name) for name in grid.names]
    refresh = max(each.refresh for each in timing)
    lag = max(each.response_time for each in timing)
    if refresh:
        held = f"held for 0 to {duration(refresh)}, each on its own clock"
        rows.append(("readings", f"{held} (proved in whole ticks, searched within)"))
    if lag:
        rows.append(("set-points", f"lagging by 0 to {duration(lag)} ({_SEARCHED})"))
    if tolerance := grid.control.tolerance:
        parts = "all impedances alike" if design.identified else "filters, loads and lines"
        rows.append(("tolerance", f"{parts} up to {100 * tolerance:g}% off ({_SEARCHED})"))
    if grid.firmware:
        rows.append(("firmware", f"local loops sampled at {grid.firmware}, all in step"))
    if weights := design.weight_range:
        span = f"{weights.lowest:g} to {weights.highest:g} for each generator"
        span += ", batteries' own included" * any(each.battery for each in grid.generators)
        rows.append(("weights", f"{span} ({_SEARCHED})"))
    return rows


def _data_rows(design: Design, data: DataEvidence) -> list[tuple[str, str]]:
    """Labelled rows: which form was used, on what bound, and what follows from it."""
    bound = f"an ESTIMATE, {data.safety} times the fit's residual; the data can't prove it"
    if data.noise:
        bound = f"yours: {data.noise.volts:g} V and {data.noise.amps:g} A rms in each step"
    form, models = "fast captures, by Props. 7 and 8", "every generator model within that bound"
    proved, fitted = "γ, with line currents held over a step", "the loop as deployed"
    if evidence := data.whole_grid:
        form, models = "the whole grid as one system", "every model within that bound"
        proved = "γ"
        if fitted_at_period(design):
            proved, fitted = "γ and, with fresh messages, a stable loop", "message age"
        if design.timing:
            form = "the whole grid's DC gain, behind lagging set-points and held readings"
            proved = proved.replace("fresh messages", "fresh messages and readings")
        if evidence.coverage < 1:
            models = (
                f"ONLY the models within {100 * evidence.coverage:.2g}% of the way from the best "
                "fit to the edge of that bound, which need not include the real grid"
            )
    return [
        ("form", form),
        ("records", f"{data.steps:,} steps of {data.step * 1e3:g} ms"),
        ("noise bound", bound),
        ("proved", proved),
        ("for", models),
        ("fit only", f"the equilibrium, {fitted} and settling times"),
    ]


def _span(values: Collection[float]) -> str:
    low, high = f"{min(values):.4g}", f"{max(values):.4g}"
    return low if low == high else f"{low} to {high}"
