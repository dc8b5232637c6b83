"""Device profiles: which registers hold what."""

from pathlib import Path

from .schema import Table


class Profile(Table, frozen=True):
    name: str


def load_profile(reference: str | Path, folder: Path = Path()) -> Profile:
    return Profile(str(reference))
