"""A fair lock on a bus that several processes of one machine share.

Each request queues as an empty file, named by its time of arrival. The file's modification time is
when it expires. A file lock would stay with a frozen process for ever, but a ticket expires.
"""

import asyncio
import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from time import monotonic_ns, time_ns

from .errors import DeviceError

PATIENCE = 12
"""How long a request waits for the lock, as a multiple of the time that it would hold it."""
_POLL = 0.001
_WAITING_LEASE = 0.2
_LONGEST_LEASE = 600 * 10**9


def queue_folder() -> Path:
    """The folder that holds the tickets of all processes on this machine."""
    if folder := os.environ.get("GRIDLOOP_BUS_DIR"):
        return Path(folder)
    return Path("/dev/shm" if Path("/dev/shm").is_dir() else tempfile.gettempdir())


class Ticket:
    """A place in a lock's queue. The oldest ticket that has not expired holds the lock."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.touch(exist_ok=False)
        self._lapses = monotonic_ns() + _LONGEST_LEASE

    @property
    def valid(self) -> bool:
        """Whether it has neither expired nor been released."""
        return monotonic_ns() < self._lapses

    def renew(self, seconds: float) -> bool:
        """False if the ticket had lapsed, in which case others may have gone ahead."""
        lapses = monotonic_ns() + min(int(seconds * 1e9), _LONGEST_LEASE)
        try:
            os.utime(self.path, ns=(lapses, lapses))
        except FileNotFoundError:
            return False
        in_time, self._lapses = self.valid, lapses
        return in_time

    def release(self) -> None:
        """Leave the queue, which lets the next ticket's owner go ahead."""
        self._lapses = 0
        with suppress(OSError):
            self.path.unlink()


class BusLock:
    """A first-come, first-served lock, shared by all processes that name the same `bus`."""

    def __init__(self, bus: str) -> None:
        self._folder = queue_folder()
        self._prefix = _prefix_of("bus", bus)

    async def take(self, lease: float, patience: float) -> Ticket:
        """Wait for the bus, and hold it for `lease` seconds or until the ticket is released."""
        ticket = None
        try:
            async with asyncio.timeout(patience):
                while True:
                    ticket = Ticket(self._folder / _new_name(self._prefix))
                    if await self._queue(ticket, lease):
                        return ticket
                    ticket.release()
                    await asyncio.sleep(0)
        except BaseException as error:
            if ticket:
                ticket.release()
            if isinstance(error, TimeoutError):
                raise DeviceError(f"other devices kept the bus for {patience:g} s") from None
            if isinstance(error, OSError):
                raise DeviceError(
                    f"cannot queue for the bus in {self._folder} ({error.strerror}). Set "
                    "GRIDLOOP_BUS_DIR to a folder that all nodes of this bus can write"
                ) from None
            raise

    async def _queue(self, ticket: Ticket, lease: float) -> bool:
        own = ticket.path.name
        if not ticket.renew(_WAITING_LEASE):
            return False
        others = _live_names(self._folder, self._prefix)
        # One that arrived later may have looked before this file existed, and found the bus free.
        if any(name > own for name in others):
            return False
        while ahead := sum(name < own for name in others):
            # Only the next in line needs to look often.
            await asyncio.sleep(min(_POLL * ahead**2, _WAITING_LEASE / 10))
            if not ticket.renew(_WAITING_LEASE):
                return False
            others = _live_names(self._folder, self._prefix)
        return ticket.renew(lease)


class Notices:
    """Flags that the processes on a bus set for each other. They need the queue folder."""

    def __init__(self, bus: str, lifetime: float) -> None:
        self._folder, self._prefix = queue_folder(), _prefix_of("notice", bus)
        self._lifetime = lifetime
        self._own: Ticket | None = None

    def post(self, word: str) -> None:
        """Set the flag of that name for `lifetime` seconds, and clear our previous one."""
        with suppress(OSError):
            notice = Ticket(self._folder / _new_name(f"{self._prefix}{word}-"))
            notice.renew(self._lifetime)
            self.withdraw()
            self._own = notice

    def withdraw(self) -> None:
        """Clear our flag."""
        if self._own:
            self._own.release()
            self._own = None

    def read(self) -> dict[str, float]:
        """Each flag that is set, with the `monotonic` time at which it last was."""
        with suppress(OSError, ValueError):
            names = sorted(_live_names(self._folder, self._prefix))
            parts = (name.removeprefix(self._prefix).split("-") for name in names)
            return {word: int(posted) / 1e9 for word, posted, _ in parts}
        return {}


def _prefix_of(kind: str, bus: str) -> str:
    return f"gridloop-{kind}-{hashlib.sha256(os.fsencode(bus)).hexdigest()[:16]}-"


def _new_name(prefix: str) -> str:
    return f"{prefix}{monotonic_ns():020}-{os.getpid()}"


def _live_names(folder: Path, prefix: str) -> list[str]:
    with os.scandir(folder) as entries:
        return [e.name for e in entries if e.name.startswith(prefix) and _is_live(e)]


def _is_live(ticket: os.DirEntry[str]) -> bool:
    """Whether the ticket has not expired. An expired one is deleted."""
    with suppress(FileNotFoundError, PermissionError):
        now = monotonic_ns()
        status = ticket.stat()
        left = status.st_mtime_ns - now
        if 0 < left < _LONGEST_LEASE:
            return True
        # A time far ahead is from another boot, or a new ticket's, which must be left alone: its
        # owner may be granted the bus before the file is gone.
        if left <= 0 or time_ns() - status.st_ctime_ns > _LONGEST_LEASE:
            Path(ticket.path).unlink()
    return False
