"""Runs a program so that nothing it starts outlives the call."""

import math
import os
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from torchrel.problem.platforms import system

STDOUT = "stdout.log"
STDERR = "stderr.log"

_SECONDS_TO_TIDY_UP = 2.0
# On Windows, Ctrl-C is seen only between waits.
_LONGEST_WAIT = 0.5


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None) -> int | None:
    """The exit status, or None after a time-out. What it prints goes to logs in ``folder``."""
    with (
        (folder / STDOUT).open("wb") as stdout,
        (folder / STDERR).open("wb") as stderr,
        closing(system.ProcessGroup(_SECONDS_TO_TIDY_UP)) as group,
    ):
        program = group.start(
            arguments,
            cwd=folder,
            env=os.environ | {"PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
        )
        # A wait with a time limit polls, which would add up to 50 ms to every call.
        waiter = threading.Thread(target=program.wait, daemon=True)
        try:
            waiter.start()
            deadline = time.monotonic() + (timeout or math.inf)
            while waiter.is_alive() and (left := deadline - time.monotonic()) > 0:
                waiter.join(min(left, _LONGEST_WAIT))
            if program.returncode == -system.TERMINATE:
                # A scheduler may be ending the whole job. If so, end too, and report no crash.
                time.sleep(_SECONDS_TO_TIDY_UP)
            return program.returncode
        finally:
            if program.returncode is None:
                _end(program, group)


def _end(program: "subprocess.Popen[bytes]", group: system.ProcessGroup) -> None:
    """Ask first, so that a solver can return its licence and a launcher can stop its ranks."""
    group.ask_to_end()
    # A launcher dies at once, while the solver behind it may still be tidying up.
    deadline = time.monotonic() + _SECONDS_TO_TIDY_UP
    while time.monotonic() < deadline and (program.returncode is None or group.has_members()):
        time.sleep(0.01)
    if program.returncode is None:
        program.kill()
        program.wait()
