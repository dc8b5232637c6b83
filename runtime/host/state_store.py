"""What a node saves for its next start: a latched stop or trip, and an applied design."""

import logging
import os
import sys
import tempfile
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ...configs.designs.design_file import MAX_DESIGN_BYTES, Design, save_design
from ...configs.designs.set_points import SetPoints
from ...configs.errors import GridloopError, InputError
from ...configs.parsing.files import read_text, slug
from ..core.plan import Plan
from ..core.safety.states import LATCHED, State
from ..node.saved_state import SavedState
from ..orders.redesign import adopt, parse_offer

_SIZE = 512  # one disk sector, written in place: whole or not at all, even on a full disk
_MAX_REASON = 200

_log = logging.getLogger(__name__)


def default_folder() -> Path:
    """Where state files go without `--state-dir`."""
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(home) / "gridloop"


def _boot() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


class StateStore:
    """Holds the generator's state file, locked so that no second node commands its converter."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self._path = folder / slug(plan.grid.name) / f"{slug(plan.name)}.state"
        # An applied design replaces one design file; started with another, the node runs that.
        self._applied = self._path.with_suffix(f".{plan.seal or 'grid'}.json")
        self._given_seal, battery = plan.seal, plan.grid.generator(plan.name).battery
        self._given_charge = battery and battery.charge
        self.last = SavedState()
        """What was last loaded or saved."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            new = not self._path.exists()
            self._file = open(  # noqa: SIM115
                self._path,
                "r+b",
                0,
                opener=lambda name, flags: os.open(name, flags | os.O_CREAT, 0o666),
            )
            self._lock(plan.name)
            if new:
                self._write(SavedState())
            self._file.seek(0)
            self._stored = self._file.read(_SIZE)
        except OSError as error:
            raise InputError(
                f"{self._path}: cannot be written ({error.strerror}), so a trip could not be "
                "latched. Choose another folder with --state-dir."
            ) from None

    def load(self) -> SavedState:
        """The state found at the start. A damaged file counts as a trip."""
        try:
            saved_state = msgspec.json.decode(self._stored, type=SavedState)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return SavedState(State.TRIPPED, f"the state file {self._path} is damaged")
        seal, charge = saved_state.given
        self.last = SavedState(
            set_points=saved_state.set_points if seal == self._given_seal else SetPoints(),
            charge=saved_state.charge if charge == self._given_charge else None,
            overrun=saved_state.overrun if charge == self._given_charge else 0.0,
        )
        # A power cut is not a crash to resume from.
        if saved_state.state in LATCHED or saved_state.boot == _boot():
            self.last = replace(self.last, state=saved_state.state, reason=saved_state.reason)
        return self.last

    def save(self, saved_state: SavedState) -> None:
        """Write the state to the disk. A failure is logged, and the node goes on."""
        self.last = saved_state
        try:
            self._write(saved_state)
        except OSError as error:
            _log.error("%s: the state could not be saved: %s", self._path, error)

    def load_plan(self, given: Plan) -> Plan:
        """The design that was applied in place of this one, if it still fits."""
        if not self._applied.exists():
            return given
        try:
            plan = adopt(given, parse_offer(read_text(self._applied, MAX_DESIGN_BYTES)))
        except GridloopError as error:
            _log.warning("not running the applied design %s: %s", self._applied, error)
            return given
        _log.warning("running the applied design %s; --forget-applied drops it", self._applied)
        return plan

    def require_room(self, text: str) -> None:
        """Raise unless a design of this text could be stored now. It leaves nothing behind."""
        try:
            with tempfile.TemporaryFile(dir=self._path.parent) as trial:
                trial.write(text.encode())
                trial.flush()
        except OSError as error:
            raise GridloopError(
                f"it cannot store the design in {self._path.parent} ({error.strerror})"
            ) from None

    def save_design(self, design: Design | None) -> None:
        """Run this design at the next start. With None, the file that the node is given."""
        if design and design.seal != self._given_seal:
            save_design(design, self._applied)
            return
        try:
            self._applied.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"{self._applied}: cannot be deleted ({error.strerror}). Delete it by hand."
            ) from None

    def close(self) -> None:
        """Release the lock."""
        self._file.close()

    def _write(self, saved_state: SavedState) -> None:
        given = self._given_seal, self._given_charge
        saved_state = replace(saved_state, boot=_boot(), given=given)
        reason = ascii(saved_state.reason)[1:-1][:_MAX_REASON]
        while len(text := msgspec.json.encode(replace(saved_state, reason=reason))) > _SIZE:
            reason = reason[: len(reason) // 2]
        self._file.seek(0)
        self._file.write(text.ljust(_SIZE))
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
