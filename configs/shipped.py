"""Finds the grids, scenarios and profiles that come with gridloop."""

from pathlib import Path
from typing import Literal

from .errors import InputError
from .parsing.schema import suggest

Kind = Literal["grids", "scenarios", "profiles"]


def shipped(kind: Kind) -> dict[str, Path]:
    return {path.stem: path for path in sorted((Path(__file__).parent / kind).glob("*.toml"))}


def locate(reference: str | Path, kind: Kind, folder: Path = Path()) -> Path:
    """A file relative to `folder` if there is one, else the shipped file of that name."""
    path = folder / reference
    known = shipped(kind)
    try:
        if path.exists() and not (path.is_dir() and str(reference) in known):
            return path
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if str(reference) in known:
        return known[str(reference)]
    raise InputError(
        f"{path}: no such file, and none of the shipped {kind} has that name. "
        f"{suggest(Path(reference).stem, known)}"
    )
