"""A node's own record: one CSV row per tick."""

import contextlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import msgspec

from ...configs.errors import InputError
from ...configs.experiments.run_folder import Sample, earlier_parts
from ...drivers.bounded_log import BoundedLog

PART_BYTES = 100_000_000
PARTS_KEPT = 9

_HEADER = ",".join(Sample._fields).encode() + b"\n"

_log = logging.getLogger(__name__)


def encode_rows(samples: Sequence[Sequence[object]]) -> bytes:
    """CSV lines. JSON's encoder formats numbers many times faster than the csv module."""
    if not samples:
        return b""
    rows = msgspec.json.encode(samples)[2:-2]
    return rows.replace(b"],[", b"\n").replace(b"null", b"").replace(b'"', b"") + b"\n"


class Recorder:
    """Appends whole rows, unbuffered, so that a killed node loses only its unsent batch.

    A file that would pass `part_bytes` is renamed to `PATH.1`, the next to `PATH.2`, and so on.
    The latest `keep` of those stay; None keeps all.
    """

    def __init__(
        self, path: Path, part_bytes: int = PART_BYTES, keep: int | None = PARTS_KEPT
    ) -> None:
        self._path, self._part_bytes, self._keep = path, part_bytes, keep
        self._failures = BoundedLog(_log)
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
        """Append the rows, or drop them and log why."""
        size, rows = os.fstat(self._file.fileno()).st_size, encode_rows(samples)
        try:
            if size > len(_HEADER) and size + len(rows) > self._part_bytes:
                self._rotate()
                size = 0
            rows = (b"" if size else _HEADER) + rows
            if self._file.write(rows) != len(rows):
                raise OSError("no space left on device")
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(size)
            self._failures.log(logging.ERROR, f"{self._path}: rows are being dropped: {error}")
        self._failures.flush()

    def close(self) -> None:
        self._failures.flush(force=True)
        self._file.close()

    def _rotate(self) -> None:
        path = self._path.resolve()
        parts = earlier_parts(path)
        number = max(parts, default=0) + 1
        # Absent if somebody has moved the file away, or an earlier attempt got this far.
        with contextlib.suppress(FileNotFoundError):
            parts[number] = path.rename(path.with_name(f"{path.name}.{number}"))
        full, self._file = self._file, path.open("a+b", buffering=0)
        full.close()
        surplus = 0 if self._keep is None else max(len(parts) - self._keep, 0)
        for part in list(parts.values())[:surplus]:
            with contextlib.suppress(OSError):
                if _is_record(part):
                    part.unlink()
                    _log.warning("%s: deleted, as the oldest part of the record", part)


def _is_record(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HEADER)) == _HEADER
