"""Reading text as editors save it, and writing files whole or not at all."""

import codecs
import os
import re
import secrets
from pathlib import Path
from urllib.parse import quote

from ..errors import InputError

MAX_BYTES = 4 << 20

_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x1f]")
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes show; UTF-8 unless they show another."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1:2] == b"\0":
        return "utf-16-le"
    if head[:1] == b"\0":
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """The file's text, whatever its Unicode encoding and line endings."""
    return decode_text(read_bytes(path, max_bytes), path)[0]


def read_bytes(path: Path, max_bytes: int = MAX_BYTES) -> bytes:
    """The whole file, unless it is larger than the limit."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > max_bytes:
        raise InputError(
            f"{path}: larger than the limit of {max_bytes >> 20} MiB. Check that it is the "
            "file you meant."
        )
    return data


def decode_text(data: bytes, path: Path, code_page: bool = False) -> tuple[str, list[int]]:
    """The text with plain line ends, and the numbers of the lines whose encoding was guessed.

    With `code_page`, lines that are not UTF-8 are read as Windows-1252.
    """
    encoding = encoding_of(data)
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n"), []
    except UnicodeDecodeError as error:
        if not code_page or encoding != "utf-8-sig" or _CONTROL_BYTES.search(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}: line {line}: not UTF-8 or UTF-16 text. Save the file as UTF-8."
            ) from None
    lines, guessed = [], []
    for number, line in enumerate(data.splitlines(keepends=True), 1):
        try:
            lines.append(line.decode(encoding))
        except UnicodeDecodeError:
            lines.append(line.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"))
            guessed.append(number)
    return decode_text("".join(lines).encode(), path)[0], guessed


def write_atomically(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    """Replace `path` in one step, so that a crash or a full disk leaves the old file intact."""
    data = content.encode() if isinstance(content, str) else content
    scratch = path.parent / f".{secrets.token_hex(6)}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another place or free space."
        ) from None


def claim_folder(path: Path) -> None:
    """Make `path` an empty folder for new results, refusing to touch earlier ones."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        used = any(path.iterdir())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be used as a folder ({error.strerror}). Choose another one."
        ) from None
    if used:
        raise InputError(
            f"{path}: already holds files, which are never overwritten. Choose a new folder "
            "or remove this one."
        )


def slug(name: str) -> str:
    """A user's name as one safe file name or topic level. Distinct names stay distinct."""
    encoded = quote(name, safe="")
    return "%2E" + encoded[1:] if encoded.startswith(".") else encoded
