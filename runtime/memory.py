"""What a node remembers across a restart: its latch, and a design applied while it ran."""

import logging
import os
import sys
from pathlib import Path

import msgspec

from ..configs.design_file import Design, load_design, require_sealed, save_design
from ..configs.errors import InputError
from ..configs.files import slug
from .plan import Plan
from .states import State

_SIZE = 512  # one disk sector, written in place: whole or not at all, even on a full disk
_MAX_REASON = 200

_log = logging.getLogger(__name__)


class Memo(msgspec.Struct, frozen=True):
    state: State = State.STANDBY
    reason: str = ""


def default_folder() -> Path:
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(home) / "gridloop"


class Memory:
    """Holds the generator's state file, locked so that no second node commands its converter."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self._path = folder / slug(plan.grid.name) / f"{slug(plan.name)}.state"
        # An applied design replaces one design file; started with another, the node runs that.
        self._applied = self._path.with_suffix(f".{plan.seal or 'grid'}.json")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = open(  # noqa: SIM115
                self._path,
                "r+b",
                0,
                opener=lambda name, flags: os.open(name, flags | os.O_CREAT, 0o666),
            )
            self._lock(plan.name)
            self._stored = self._file.read(_SIZE)
            if not self._stored:
                self._write(Memo())
        except OSError as error:
            raise InputError(
                f"{self._path}: cannot be written ({error.strerror}), so a trip could not be "
                "latched. Choose another folder with --state-dir."
            ) from None

    def recall(self) -> Memo:
        try:
            return msgspec.json.decode(self._stored, type=Memo) if self._stored else Memo()
        except (msgspec.DecodeError, UnicodeDecodeError):
            return Memo(State.TRIPPED, f"the state file {self._path} is damaged")

    def remember(self, memo: Memo) -> None:
        try:
            self._write(memo)
        except OSError as error:
            _log.error("%s: the state could not be saved: %s", self._path, error)

    def recall_design(self) -> Design | None:
        if not self._applied.exists():
            return None
        design = load_design(self._applied)
        require_sealed(design, str(self._applied))
        _log.warning("running the applied design %s; delete it to go back", self._applied)
        return design

    def remember_design(self, design: Design) -> None:
        save_design(design, self._applied)

    def close(self) -> None:
        self._file.close()

    def _write(self, memo: Memo) -> None:
        reason = ascii(memo.reason)[1:-1][:_MAX_REASON]
        self._file.seek(0)
        self._file.write(msgspec.json.encode(Memo(memo.state, reason)).ljust(_SIZE))
        os.fsync(self._file.fileno())

    def _lock(self, name: str) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise InputError(
                f"{self._path}: another node for {name!r} is running. Stop that one first."
            ) from None
