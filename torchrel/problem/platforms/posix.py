"""Processes, signals, files and command lines on Linux and macOS."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

assert sys.platform != "win32"

#: How a scheduler, or another program, asks this one to end.
TERMINATE = signal.SIGTERM

split = shlex.split
join = shlex.join
replace = os.replace

# Leads a process group, and ends it when its input closes: that is, however this process dies.
_GUARD = "trap '' TERM; read line; kill -s TERM 0; command -p sleep {}; kill -s KILL 0"


def find_program(name: str, folder: Path | None = None) -> str | None:
    """A program's path in a folder, or else on the PATH, less any entry that is relative."""
    folders = [folder] if folder else filter(os.path.isabs, os.get_exec_path())
    return next(filter(None, (shutil.which(os.path.join(own, name)) for own in folders)), None)


class ProcessGroup:
    """A program and all that it starts. If this process dies, they have ``grace`` seconds."""

    def __init__(self, grace: float) -> None:
        quiet = subprocess.DEVNULL
        script = ["/bin/sh", "-c", _GUARD.format(f"{grace:g}")]
        self._guard = subprocess.Popen(
            script, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
        )

    def start(self, arguments: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        self._program = subprocess.Popen(arguments, process_group=self._guard.pid, **options)
        return self._program

    def ask_to_end(self) -> None:
        os.killpg(self._guard.pid, signal.SIGTERM)
        with suppress(ProcessLookupError):
            if os.getpgid(self._program.pid) != self._guard.pid:
                self._program.terminate()

    def has_members(self) -> bool:
        """Whether any but its guard is alive. Where the system does not say, some may be."""
        records = list(Path("/proc").glob("[0-9]*/stat"))
        for record in records:
            with suppress(OSError):
                state, _, own = record.read_text(errors="replace").rpartition(")")[2].split()[:3]
                if int(own) == self._guard.pid != int(record.parent.name) and state != "Z":
                    return True
        return not records

    def close(self) -> None:
        with self._guard:
            kill_group(self._guard.pid)


def lead_a_group() -> None:
    """Let ``kill_group`` end this process with what it starts, but for each ``ProcessGroup``."""
    os.setpgid(0, 0)


def kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def wait_for_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
