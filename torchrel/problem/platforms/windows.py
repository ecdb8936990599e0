"""Processes, signals, files and command lines on Windows.

pywin32 and psutil are imported where they are used, so that the tests can run this on any system.
"""

import errno
import os
import re
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

#: Ctrl-Break. Another program's SIGTERM ends this one at once, and no handler sees it.
TERMINATE = getattr(signal, "SIGBREAK", signal.SIGTERM)

_CTRL_BREAK_EVENT = 1
_CREATE_SUSPENDED = 0x4
_CREATE_NEW_PROCESS_GROUP = 0x200
_SECONDS_FOR_A_LOCK = 2.0
_PIECE = re.compile(r'(\\*)("+)|([ \t\r\n]+)|.', re.DOTALL)
# Windows gives a batch file to cmd.exe, which acts on these, and Python does not escape them.
_ALWAYS_SPECIAL = set('"%!\r\n')
_SPECIAL_UNLESS_QUOTED = set("&|<>^")

join = subprocess.list2cmdline


def split(line: str) -> list[str]:
    """Splits a command line as the C runtime does.

    Only double quotes group. A backslash counts only before one, and inside them, two are one.
    """
    words: list[str] = []
    word = None
    quoted = False
    for match in _PIECE.finditer(line):
        slashes, quotes, space = match.groups()
        if quotes:
            pairs, escaped = divmod(len(slashes), 2)
            word = (word or "") + "\\" * pairs + '"' * escaped
            left = len(quotes) - escaped
            while left:
                if quoted and left > 1:
                    word += '"'
                    left -= 2
                else:
                    quoted = not quoted
                    left -= 1
        elif quoted or not space:
            word = (word or "") + match[0]
        elif word is not None:
            words.append(word)
            word = None
    if quoted:
        raise ValueError("No closing quotation")
    return words if word is None else [*words, word]


def find_program(name: str, folder: Path | None = None) -> str | None:
    """A program's path in a folder, or else on the PATH. Its suffix may be left out.

    ``shutil.which`` would look in the current folder first, and so depend on where a run starts.
    """
    folders = [folder] if folder else filter(os.path.isabs, os.get_exec_path())
    suffixes = tuple(os.environ.get("PATHEXT", ".com;.exe;.bat;.cmd").lower().strip(";").split(";"))
    names = [name] if name.lower().endswith(suffixes) else [name + suffix for suffix in suffixes]
    paths = (os.path.join(own, file) for own in folders for file in names)
    return next(filter(os.path.isfile, paths), None)


def replace(new: Path, path: Path) -> None:
    """A file that is open elsewhere is locked, if only by a virus scanner, so wait a little."""
    deadline = time.monotonic() + _SECONDS_FOR_A_LOCK
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return os.replace(new, path)
        time.sleep(0.05)
    return os.replace(new, path)


class ProcessGroup:
    """A program and all that it starts, in a job object. If this process dies, so do they."""

    def __init__(self, grace: float) -> None:
        import win32job

        self._grace = grace
        self._job = win32job.CreateJobObject(None, "")
        kind = win32job.JobObjectExtendedLimitInformation
        limits = win32job.QueryInformationJobObject(self._job, kind)
        limits["BasicLimitInformation"]["LimitFlags"] = win32job.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
        win32job.SetInformationJobObject(self._job, kind, limits)

    def start(self, arguments: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        import psutil

        # Windows itself adds only .exe, and many solvers' launchers are batch files.
        arguments = [find_program(arguments[0]) or arguments[0], *arguments[1:]]
        if arguments[0].lower().endswith((".bat", ".cmd")):
            _check_for_cmd(arguments)
        # Suspended, so that it can start nothing before it is in the job.
        flags = _CREATE_NEW_PROCESS_GROUP | _CREATE_SUSPENDED
        self._program = subprocess.Popen(arguments, creationflags=flags, **options)
        try:
            self.add(self._program.pid)
            psutil.Process(self._program.pid).resume()
        except BaseException:
            self._program.kill()
            raise
        return self._program

    def add(self, pid: int) -> None:
        import win32api
        import win32con
        import win32job

        rights = win32con.PROCESS_SET_QUOTA | win32con.PROCESS_TERMINATE
        try:
            win32job.AssignProcessToJobObject(self._job, win32api.OpenProcess(rights, False, pid))
        except win32api.error as error:  # which is no OSError, and would pass for a solver's crash
            raise OSError(errno.EPERM, error.strerror) from None

    def ask_to_end(self) -> None:
        with suppress(OSError):  # it reaches only programs that share this one's console
            self._program.send_signal(_CTRL_BREAK_EVENT)

    def has_members(self) -> bool:
        import win32job

        kind = win32job.JobObjectBasicAccountingInformation
        return bool(win32job.QueryInformationJobObject(self._job, kind)["ActiveProcesses"])

    def close(self) -> None:
        """It waits for them, since their files cannot be deleted while they are open."""
        import win32job

        win32job.TerminateJobObject(self._job, 1)
        deadline = time.monotonic() + self._grace
        while self.has_members() and time.monotonic() < deadline:
            time.sleep(0.01)
        self._job.Close()


@cache
def lead_a_group() -> ProcessGroup:
    """Let all that this process starts end with it. The cache keeps the job open until then."""
    group = ProcessGroup(0)
    group.add(os.getpid())
    return group


def kill_group(leader: int) -> None:
    with suppress(OSError):
        os.kill(leader, signal.SIGTERM)


def wait_for_parent(parent: int) -> None:
    """``os.getppid`` would not show it: it stays the same once the parent has ended."""
    import psutil

    with suppress(psutil.Error):
        psutil.Process(parent).wait()


def _check_for_cmd(arguments: Sequence[str]) -> None:
    for word in arguments:
        quoted = " " in word or "\t" in word
        if special := set(word) & (_ALWAYS_SPECIAL | (set() if quoted else _SPECIAL_UNLESS_QUOTED)):
            reason = f"a batch file would take the {min(special)!r} in {word!r} for a command"
            raise OSError(errno.EINVAL, f"{reason}, so put that argument inside the file")
