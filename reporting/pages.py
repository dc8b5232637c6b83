"""Fills the templates. Everything that is put into one is escaped."""

import colorsys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import msgspec
from markupsafe import Markup

from .formatting import number, seconds

STATIC = Path(__file__).parent / "static"

_PALETTE = ("#2f6fde", "#e8832a", "#1f9e6e", "#d6455d", "#8a5cd6", "#14a3b8", "#a8872a", "#d361b5")


def render(template: str, **values: Any) -> str:
    """The HTML of a file in `templates/`, filled with `values`."""
    return _environment.get_template(template).render(values)


def colours_of(names: Iterable[str]) -> dict[str, str]:
    """Each generator's colour, on every chart and drawing. A name may be repeated."""
    return {name: _colour(index) for index, name in enumerate(dict.fromkeys(names))}


def _colour(index: int) -> str:
    if index < len(_PALETTE):
        return _PALETTE[index]
    parts = colorsys.hls_to_rgb(index * 0.381966 % 1, 0.36 + 0.09 * (index % 3), 0.58)
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)


def _script_json(value: Any) -> Markup:
    """JSON that cannot end the script element it stands in. NaN becomes null."""
    return Markup(msgspec.json.encode(value).decode().replace("<", "\\u003c"))


def _inline(name: str) -> Markup:
    return Markup((STATIC / name).read_text(encoding="utf-8"))


_environment = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    auto_reload=False,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_environment.filters.update(number=number, seconds=seconds, script_json=_script_json)
_environment.globals.update(inline=_inline)  # pyright: ignore
