"""Runs a program so that nothing it starts outlives the call."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

STDOUT, STDERR = "stdout.log", "stderr.log"

_SECONDS_TO_TIDY_UP = 2.0
# Leads the process group, and ends it when its input closes: that is, however this process dies.
_GUARD = ["/bin/sh", "-c", "trap '' TERM; read line; kill -s KILL 0"]


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None) -> int | None:
    """The exit status, or None after a time-out. What it prints goes to logs in ``folder``."""
    with (
        (folder / STDOUT).open("wb") as stdout,
        (folder / STDERR).open("wb") as stderr,
        _process_group() as group,
    ):
        program = subprocess.Popen(
            arguments,
            cwd=folder,
            env=os.environ | {"PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            process_group=group,
        )
        # A wait with a time limit polls, which would add up to 50 ms to every call.
        waiter = threading.Thread(target=program.wait, daemon=True)
        try:
            waiter.start()
            waiter.join(timeout)
            if program.returncode == -signal.SIGTERM:
                # A scheduler may be ending the whole job. If so, end too, and report no crash.
                time.sleep(_SECONDS_TO_TIDY_UP)
            return program.returncode
        finally:
            if program.returncode is None:
                _end(program, group)


def _end(program: "subprocess.Popen[bytes]", group: int) -> None:
    """Ask first, so that a solver can return its licence and a launcher can stop its ranks."""
    os.killpg(group, signal.SIGTERM)
    program.terminate()  # in case it has left the group
    # A launcher dies at once, while the solver behind it may still be tidying up.
    deadline = time.monotonic() + _SECONDS_TO_TIDY_UP
    while time.monotonic() < deadline and (program.returncode is None or _has_members(group)):
        time.sleep(0.01)
    if program.returncode is None:
        program.kill()
        program.wait()


def _has_members(group: int) -> bool:
    """Whether any but its guard is alive. Where the system does not say, some may be."""
    records = list(Path("/proc").glob("[0-9]*/stat"))
    for record in records:
        with suppress(OSError):
            state, _, own = record.read_text(errors="replace").rpartition(")")[2].split()[:3]
            if int(own) == group != int(record.parent.name) and state != "Z":
                return True
    return not records


@contextmanager
def _process_group() -> Iterator[int]:
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        _GUARD, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
    ) as guard:
        try:
            yield guard.pid
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(guard.pid, signal.SIGKILL)
