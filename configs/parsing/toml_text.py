"""Reads TOML as editors and word processors leave it, and explains what is still wrong."""

import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from .files import decode_text, read_bytes

MAX_KEY_PARTS = 16
"""Of a dotted key. The parser's memory grows with the square of their number."""

_log = logging.getLogger(__name__)

_DOUBLE, _SINGLE = "“”„‟«»″", "‘’‚‛′"
_TOKEN = re.compile(
    r"(?P<comment>#.*)"
    r'|(?P<text>"""(?:\\[\s\S]|[^\\])*?(?:"{3,5}|\\?\Z)'
    r"|'''[\s\S]*?(?:'{3,5}|\Z)"
    r'|"(?:\\.|[^"\\\n])*+"'
    r"|'[^'\n]*'"
    r"|\\.)"
    rf'|["{_DOUBLE}](?P<double>[^"{_DOUBLE}\n]*)["{_DOUBLE}]'
    rf"|['{_SINGLE}](?P<single>[^'{_SINGLE}\n]*)['{_SINGLE}]"
    r"|(?P<other>[^\x00-\x7f])"
)
_PLAIN = dict.fromkeys("\u00a0\u2007\u2009\u202f", " ") | dict.fromkeys("−–‑", "-")
_PLAIN |= dict.fromkeys("\u200b\ufeff", "")
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_KEY_PARTS}}}")
_SAME_IN_CODE_PAGES = re.compile(rf"[\x00-\x7fµ°·{_DOUBLE}{_SINGLE}]*")
_REMEDIES = {
    r"=\s*[-+]?\d+,\d": "Write a decimal point, not a comma.",
    r"=\s*[-+]?[\d.]+ ?[^\W\d_eE]|=\s*[\d.]+ ?%": 'Put a number and its unit in quotes: "1.8 mH".',
}


def read_toml_text(path: Path) -> str:
    """The file's text as TOML wants it. Comments and text in straight quotes stay as they are."""
    text, guessed = decode_text(read_bytes(path), path, code_page=True)
    if text.lstrip().startswith("{"):
        raise InputError(f"{path}: is JSON, as a design is. Give a TOML file here.")
    if not text.isascii():
        text = _TOKEN.sub(_straightened, text)
    keys = _TOKEN.sub(_masked, text)
    if long := _LONG_KEY.search(keys):
        line = keys.count("\n", 0, long.start()) + 1
        raise InputError(
            f"{path}: line {line}: a key has more than {MAX_KEY_PARTS} dotted parts, which no key "
            "needs. Check that it is the file you meant."
        )
    if guessed:
        _warn_of_guessed_letters(path, text, guessed)
    return text


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, not yet checked."""
    text = read_toml_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error!s:.200}. {_remedy(text, error)}"
        ) from None


def _straightened(token: re.Match[str]) -> str:
    if token["double"] is not None:
        return f'"{token["double"]}"'
    if token["single"] is not None:
        return f"'{token['single']}'"
    return _PLAIN.get(token[0], token[0])


def _masked(token: re.Match[str]) -> str:
    """A comment as nothing and any text as one letter, on as many lines as before."""
    return "" if token["comment"] else "x" + "\n" * token[0].count("\n")


def _warn_of_guessed_letters(path: Path, text: str, guessed: list[int]) -> None:
    """In a comment a wrong guess does no harm, but it would change a name."""
    lines = _TOKEN.sub(lambda token: "" if token["comment"] else token[0], text).split("\n")
    if unsure := [line for line in guessed if not _SAME_IN_CODE_PAGES.fullmatch(lines[line - 1])]:
        _log.warning(
            "warning: %s: line %d is not UTF-8, so its letters are read as Western European "
            "(Windows-1252). If they come out wrong, save the file as UTF-8.",
            *(path, unsure[0]),
        )


def _remedy(text: str, error: Exception) -> str:
    """It never quotes the line, which may hold a password."""
    if place := re.search(r"at line (\d+), column (\d+)\)$", str(error)):
        line, column = text.split("\n")[int(place[1]) - 1], int(place[2])
        for pattern, remedy in _REMEDIES.items():
            if re.search(pattern, line[max(column - 30, 0) : column + 30]):
                return remedy
    return "Correct the syntax there."
