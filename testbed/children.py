"""A child process that answers JSON lines, and that can't outlive us."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import msgspec

from ..configs.errors import GridloopError

T = TypeVar("T")

_ANSWER_TIMEOUT = 60.0
_EXIT_TIMEOUT = 10.0


class Child:
    """It ends when its standard input closes, which also happens if we are killed.

    It holds the input of the child `keeps` open, which then lasts until both of us have gone.
    """

    def __init__(
        self, title: str, module: str, arguments: list[str], log: Path, keeps: "Child | None" = None
    ) -> None:
        self._title, self._log = title, log
        self._unread = b""
        self.busy = False
        """A request awaits its answer."""
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as errors:
            # Its own session: Ctrl-C reaches only us, and we stop the children in order.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                start_new_session=True,
                pass_fds=[keeps._input.fileno()] if keeps else [],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "GRIDLOOP_CREDENTIALS": ""},
            )
        assert self._process.stdin
        assert self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        self._poller = select.poll()
        self._poller.register(self._output, select.POLLIN)

    def send(self, request: object) -> None:
        """Send a request, after discarding the answer to an earlier one."""
        if self.busy:
            self.receive(object)
        try:
            self._input.write(msgspec.json.encode(request) + b"\n")
            self._input.flush()
        except BrokenPipeError:
            raise self._death() from None
        self.busy = True

    def has_answered(self) -> bool:
        """Whether `receive` has something to read."""
        return bool(self._poller.poll(0))

    def receive(self, kind: type[T], depends_on: Iterable["Child"] = ()) -> T:
        """Wait for the answer. Raises if this child, or one that it depends on, has died."""
        deadline = time.monotonic() + _ANSWER_TIMEOUT
        while b"\n" not in self._unread:
            while not self._poller.poll(200):
                for other in depends_on:
                    other.require_alive()
                if time.monotonic() > deadline:
                    raise GridloopError(
                        f"{self._title} gave no answer in {_ANSWER_TIMEOUT:g} s. See {self._log}."
                    )
            if not (data := os.read(self._output.fileno(), 1 << 20)):
                raise self._death()
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        self.busy = False
        return msgspec.json.decode(line, type=kind)

    def ask(self, request: object, kind: type[T]) -> T:
        """Send a request, and return its answer."""
        self.send(request)
        return self.receive(kind)

    def require_alive(self) -> None:
        """Raise an error that names its log, if it has ended."""
        if self.has_ended:
            raise self._death()

    @property
    def has_ended(self) -> bool:
        """Whether its process is gone."""
        return self._process.poll() is not None

    def dismiss(self, last_request: object = None) -> None:
        """Ask it to end, without waiting. A last request tells it that we were not killed."""
        with contextlib.suppress(OSError), contextlib.closing(self._input):
            if last_request and not self._input.closed:
                self._input.write(msgspec.json.encode(last_request) + b"\n")

    def close(self, patience: float = _EXIT_TIMEOUT) -> None:
        """Ask it to end, and kill it if it has not done so within `patience` seconds."""
        self.dismiss()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
        self.kill()

    def kill(self) -> None:
        """End it and whatever it started, at once."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self.dismiss()
        self._output.close()

    def _death(self) -> GridloopError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_TIMEOUT)
        status = self._process.returncode or 0
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        lines = self._log.read_text(errors="replace").strip().splitlines()
        last = f" Its last words: {lines[-1]}" if lines and status > 0 else ""
        return GridloopError(f"{self._title} {how} during the run. See {self._log}.{last}")
