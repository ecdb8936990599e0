"""The Windows code, as far as it can be run elsewhere: against a stand-in for the kernel."""

import ctypes
import os
import subprocess
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchrel as tr
from torchrel.problem.platforms import posix, windows
from torchrel.problem.solvers.answer import SolverError


@given(st.lists(st.text("a \\\"\t'", max_size=6), max_size=4))
def test_a_line_splits_into_the_words_that_python_joined(words):
    assert windows.split(subprocess.list2cmdline(words)) == words


def test_backslashes_and_apostrophes_are_plain_text():
    line = r'"C:\Program Files\solve.exe" \\server\O' + "'Brien {{E}}"
    assert windows.split(line) == [r"C:\Program Files\solve.exe", r"\\server\O'Brien", "{{E}}"]
    with pytest.raises(ValueError, match="closing"):
        windows.split('solve "deck')


def test_both_systems_offer_the_same():
    names = "TERMINATE ProcessGroup split join replace lead_a_group kill_group wait_for_parent"
    assert all(hasattr(system, name) for system in (posix, windows) for name in names.split())


@pytest.mark.skipif(ctypes.sizeof(ctypes.c_void_p) != 8, reason="the sizes are for 64 bits")
def test_the_structures_have_the_sizes_that_windows_expects():
    assert (ctypes.sizeof(windows._Limits), windows._Limits.flags.offset) == (144, 16)
    assert (ctypes.sizeof(windows._Accounts), windows._Accounts.active.offset) == (48, 40)


@pytest.fixture
def kernel(monkeypatch, tmp_path):
    """Records the calls to Windows, while the program itself runs here."""

    def start(arguments, creationflags, **options):
        kernel.start(creationflags)
        program = subprocess.Popen(arguments, **options)
        program.send_signal = lambda event: kernel.send_signal(event) and os.kill(program.pid, 15)
        return program

    kernel = Mock(**{"NtResumeProcess.return_value": 0})
    jobs = ("SetInformation", "QueryInformation", "AssignProcessTo", "Terminate")
    for name in (
        "CreateJobObjectW",
        "OpenProcess",
        "CloseHandle",
        *(f"{j}JobObject" for j in jobs),
    ):
        getattr(kernel, name).return_value = 1
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(windows, "_library", lambda _: kernel)
    monkeypatch.setattr(windows, "subprocess", SimpleNamespace(Popen=start))
    monkeypatch.setattr("torchrel.problem.solvers.process.system", windows)
    return kernel


def test_a_program_runs_only_once_it_is_in_a_job_that_ends_with_the_call(kernel):
    assert tr.Command("echo {{x}}")(x=1.5) == 1.5
    order = ["SetInformationJobObject", "start", "AssignProcessToJobObject", "NtResumeProcess"]
    order += ["TerminateJobObject"]
    assert [name for name, *_ in kernel.method_calls if name in order] == order
    kernel.start.assert_called_once_with(0x204)
    assert kernel.CloseHandle.call_count == 2


def test_a_time_out_sends_ctrl_break_first(kernel):
    with pytest.raises(SolverError, match="timed out"):
        tr.Command("sleep 600", timeout=0.05, scratch=".")()
    names = [name for name, *_ in kernel.method_calls]
    assert names.index("send_signal") < names.index("TerminateJobObject")
    kernel.send_signal.assert_called_once_with(1)


@pytest.mark.parametrize("argument", ["a&b", "%PATH% x", 'say "so"'])
def test_a_batch_file_is_given_no_text_that_cmd_would_act_on(argument, kernel):
    with pytest.raises(tr.ModelError, match="a batch file would take"):
        tr.Command(["solve.BAT", argument])()
    kernel.start.assert_not_called()


def test_a_file_that_is_open_elsewhere_is_replaced_once_it_is_free(monkeypatch):
    monkeypatch.setattr(os, "replace", replace := Mock(side_effect=[PermissionError, None]))
    windows.replace("new", "old")
    assert replace.call_count == 2
