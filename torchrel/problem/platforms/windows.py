"""Processes, signals, files and command lines on Windows.

It imports on any system, so that the tests can run it against a stand-in for the kernel.
"""

import ctypes
import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from ctypes import c_int64, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

#: Ctrl-Break. Another program's SIGTERM ends this one at once, and no handler sees it.
TERMINATE = getattr(signal, "SIGBREAK", signal.SIGTERM)

_CTRL_BREAK_EVENT, _CREATE_SUSPENDED, _CREATE_NEW_PROCESS_GROUP = 1, 0x4, 0x200
_ACCOUNTING, _EXTENDED_LIMITS, _KILL_ON_JOB_CLOSE = 1, 9, 0x2000
_MAY_TERMINATE, _MAY_SET_QUOTA, _MAY_RESUME, _MAY_WAIT = 0x1, 0x100, 0x800, 0x100000
_FOR_EVER, _SECONDS_FOR_A_LOCK = 0xFFFFFFFF, 2.0
_PIECE = re.compile(r'(\\*)"|([ \t\r\n]+)|(.)', re.DOTALL)
# Windows gives a batch file to cmd.exe, which acts on these, and Python does not escape them.
_ALWAYS_SPECIAL, _SPECIAL_UNLESS_QUOTED = set('"%!\r\n'), set("&|<>^")

join = subprocess.list2cmdline


def split(line: str) -> list[str]:
    """As the C runtime does: only double quotes group, and a backslash counts only before one."""
    words, word, quoted = list[str](), None, False
    for match in _PIECE.finditer(line):
        slashes, space, _ = match.groups()
        if slashes is not None:
            pairs, escaped = divmod(len(slashes), 2)
            word, quoted = (word or "") + "\\" * pairs + '"' * escaped, quoted ^ (not escaped)
        elif not space or quoted:
            word = (word or "") + match[0]
        elif word is not None:
            words, word = [*words, word], None
    if quoted:
        raise ValueError("No closing quotation")
    return words if word is None else [*words, word]


def replace(new: Path, path: Path) -> None:
    """A file that is open elsewhere is locked, if only by a virus scanner, so wait a little."""
    deadline = time.monotonic() + _SECONDS_FOR_A_LOCK
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return os.replace(new, path)
        time.sleep(0.05)
    return os.replace(new, path)


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION"""

    _fields_ = (
        ("times", c_int64 * 2),
        ("flags", c_uint32),
        ("working_sets", c_size_t * 2),
        ("most_processes", c_uint32),
        ("affinity", c_size_t),
        ("classes", c_uint32 * 2),
        ("io", c_uint64 * 6),
        ("memory", c_size_t * 4),
    )


class _Accounts(ctypes.Structure):
    """JOBOBJECT_BASIC_ACCOUNTING_INFORMATION"""

    _fields_ = (
        ("times", c_int64 * 4),
        ("page_faults", c_uint32),
        ("started", c_uint32),
        ("active", c_uint32),
        ("terminated", c_uint32),
    )


class ProcessGroup:
    """A program and all that it starts, in a job object. If this process dies, so do they."""

    def __init__(self, grace: float) -> None:
        self._job, self._grace = _new_job(), grace

    def start(self, arguments: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        # Windows itself adds only .exe, and many solvers' launchers are batch files.
        arguments = [shutil.which(arguments[0]) or arguments[0], *arguments[1:]]
        if arguments[0].lower().endswith((".bat", ".cmd")):
            _check_for_cmd(arguments)
        # Suspended, so that it can start nothing before it is in the job.
        flags = _CREATE_NEW_PROCESS_GROUP | _CREATE_SUSPENDED
        self._program = subprocess.Popen(arguments, creationflags=flags, **options)
        try:
            _put_in(self._job, self._program.pid, resume=True)
        except BaseException:
            self._program.kill()
            raise
        return self._program

    def ask_to_end(self) -> None:
        with suppress(OSError):  # it reaches only programs that share this one's console
            self._program.send_signal(_CTRL_BREAK_EVENT)

    def has_members(self) -> bool:
        accounts = _Accounts()
        place = ctypes.byref(accounts), ctypes.sizeof(accounts)
        _call("QueryInformationJobObject", self._job, _ACCOUNTING, *place, None)
        return bool(accounts.active)

    def close(self) -> None:
        """It waits for them, since their files cannot be deleted while they are open."""
        try:
            _call("TerminateJobObject", self._job, 1)
            deadline = time.monotonic() + self._grace
            while self.has_members() and time.monotonic() < deadline:
                time.sleep(0.01)
        finally:
            _call("CloseHandle", self._job)


def lead_a_group() -> None:
    """Let all that this process starts end with it. The job's handle is kept open until then."""
    _put_in(_new_job(), os.getpid(), resume=False)


def kill_group(leader: int) -> None:
    with suppress(OSError):
        os.kill(leader, signal.SIGTERM)


def wait_for_parent(parent: int) -> None:
    """``os.getppid`` would not show it: it stays the same once the parent has ended."""
    with suppress(OSError):
        process = c_void_p(_call("OpenProcess", _MAY_WAIT, False, parent))
        _library("kernel32").WaitForSingleObject(process, c_uint32(_FOR_EVER))


def _check_for_cmd(arguments: Sequence[str]) -> None:
    for word in arguments:
        quoted = " " in word or "\t" in word
        if special := set(word) & (_ALWAYS_SPECIAL | (set() if quoted else _SPECIAL_UNLESS_QUOTED)):
            reason = f"a batch file would take the {min(special)!r} in {word!r} for a command"
            raise OSError(errno.EINVAL, f"{reason}, so put that argument inside the file")


def _new_job() -> c_void_p:
    job, limits = c_void_p(_call("CreateJobObjectW", None, None)), _Limits(flags=_KILL_ON_JOB_CLOSE)
    place = ctypes.byref(limits), ctypes.sizeof(limits)
    _call("SetInformationJobObject", job, _EXTENDED_LIMITS, *place)
    return job


def _put_in(job: c_void_p, pid: int, *, resume: bool) -> None:
    rights = _MAY_TERMINATE | _MAY_SET_QUOTA | _MAY_RESUME
    process = c_void_p(_call("OpenProcess", rights, False, pid))
    try:
        _call("AssignProcessToJobObject", job, process)
        # Popen closes the thread's handle, which ResumeThread would need.
        if resume and _library("ntdll").NtResumeProcess(process):
            raise OSError(errno.EPERM, "it could not be resumed")
    finally:
        _call("CloseHandle", process)


def _call(name: str, *arguments: object) -> int:
    """A function of the kernel that gives 0 when it fails."""
    function = getattr(_library("kernel32"), name)
    function.restype = c_void_p if name in ("CreateJobObjectW", "OpenProcess") else ctypes.c_int
    if not (result := function(*arguments)):
        raise OSError(errno.EPERM, f"{name} failed: {_last_error()}")
    return int(result)


@cache
def _library(name: str) -> Any:
    if sys.platform != "win32":
        raise OSError(errno.ENOSYS, "this is not Windows")
    return ctypes.WinDLL(name, use_last_error=True)


def _last_error() -> str:
    if sys.platform != "win32":
        return ""
    return ctypes.FormatError(ctypes.get_last_error())
