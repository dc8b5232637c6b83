"""A design's summary as sections of a page, in the very words that `gridloop design` prints."""

from typing import NamedTuple

from ..configs.design_file import Design
from ..design import summarize


class Section(NamedTuple):
    title: str
    rows: list[tuple[str, str]]


def evidence_of(design: Design | None) -> list[Section]:
    """The certificate, the verification as deployed and any more; last the design, with notes."""
    if design is None:
        return []
    about, sections = Section("Design", []), []
    title, *lines = summarize(design)
    about.rows.append(("grid", title))
    for line in lines:
        if line.startswith("Note: "):
            about.rows.append(("note", line.removeprefix("Note: ")))
        elif line.startswith(" "):
            label, _, text = line.strip().partition("  ")
            (sections[-1] if sections else about).rows.append((label, text.strip()))
        else:
            sections.append(Section(line, []))
    about.rows.append(("seal", design.seal))
    return [*sections, about]
