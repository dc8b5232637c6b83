"""A node's own record: one CSV row per tick."""

import contextlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import msgspec

from ..configs.errors import InputError
from ..configs.run_folder import Sample

_HEADER = ",".join(Sample._fields).encode() + b"\n"

_log = logging.getLogger(__name__)


def encode_rows(samples: Sequence[Sequence[object]]) -> bytes:
    """CSV lines. JSON's encoder formats numbers many times faster than the csv module."""
    if not samples:
        return b""
    rows = msgspec.json.encode(samples)[2:-2]
    return rows.replace(b"],[", b"\n").replace(b"null", b"").replace(b'"', b"") + b"\n"


class Recorder:
    """Appends whole rows, unbuffered, so that a killed node loses only its unsent batch."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._failing = False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("a+b", buffering=0)
            self._file.seek(0)
            head = self._file.read(len(_HEADER)) if path.is_file() else b""
        except OSError as error:
            raise InputError(
                f"{path}: cannot be written ({error.strerror}). Record to another place."
            ) from None
        if head not in (b"", _HEADER):
            self._file.close()
            raise InputError(f"{path}: exists and is not a node's record. Choose another file.")

    def write(self, samples: list[Sample]) -> None:
        size = os.fstat(self._file.fileno()).st_size
        rows = (b"" if size else _HEADER) + encode_rows(samples)
        try:
            if self._file.write(rows) != len(rows):
                raise OSError("no space left on device")
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(size)
            if not self._failing:
                _log.error("%s: rows are being dropped: %s", self._path, error)
            self._failing = True
        else:
            self._failing = False

    def close(self) -> None:
        self._file.close()
