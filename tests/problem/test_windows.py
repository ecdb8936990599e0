"""The Windows code, as far as it can be run elsewhere: against a stand-in for the kernel."""

import os
import subprocess
import sys
from pathlib import Path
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
    names = "TERMINATE ProcessGroup find_program split join replace lead_a_group kill_group"
    names += " wait_for_parent"
    assert all(hasattr(system, name) for system in (posix, windows) for name in names.split())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('"a b c" d e', ["a b c", "d", "e"]),
        (r"a\\\"b c", [r"a\"b", "c"]),
        ('"say ""so"" now" x', ['say "so" now', "x"]),
        ('a"b"" c d"', ['ab" c d']),
        ('"" """" a""b', ["", '"', "ab"]),
    ],
)
def test_two_quotes_inside_quotes_are_one(line, words):
    assert windows.split(line) == words


@pytest.mark.parametrize(
    ("system", "file"), [(windows, "solve.bat"), (windows, "solve.exe"), (posix, "solve")]
)
@pytest.mark.parametrize("start", [".", "study"])
def test_a_solver_beside_the_study_is_found_and_known_from_any_folder(
    system, file, start, tmp_path, monkeypatch
):
    (solver := tmp_path / "study" / file).parent.mkdir()
    solver.touch(0o755)
    monkeypatch.chdir(tmp_path / start)
    monkeypatch.setenv("PATH", f".{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr("torchrel.problem.solvers.scripts.system", system)
    command = tr.Command("solve", folder=solver.parent)
    assert command._scripts == {"solve": solver}
    before = command.identity()
    solver.write_text("another")
    assert command.identity() != before


def test_a_launcher_on_the_path_is_found_without_its_suffix(tmp_path, monkeypatch):
    (tmp_path / "abaqus.bat").touch()
    monkeypatch.setenv("PATH", str(tmp_path))
    assert Path(windows.find_program("abaqus")) == tmp_path / "abaqus.bat"


@pytest.fixture
def kernel(monkeypatch, tmp_path):
    """Records the calls to Windows, while the program itself runs here."""

    def start(arguments, creationflags, **options):
        kernel.start(creationflags)
        program = subprocess.Popen(arguments, **options)
        program.send_signal = lambda event: kernel.send_signal(event) and os.kill(program.pid, 15)
        return program

    kernel = Mock(PROCESS_SET_QUOTA=0x100, PROCESS_TERMINATE=1, error=ArithmeticError)
    kernel.QueryInformationJobObject.return_value = {
        "BasicLimitInformation": {},
        "ActiveProcesses": 0,
    }
    kernel.Process.return_value.resume = kernel.resume
    monkeypatch.chdir(tmp_path)
    for module in ("win32api", "win32con", "win32job", "psutil"):
        monkeypatch.setitem(sys.modules, module, kernel)
    monkeypatch.setattr(windows, "subprocess", SimpleNamespace(Popen=start))
    monkeypatch.setattr("torchrel.problem.solvers.process.system", windows)
    return kernel


def test_a_program_runs_only_once_it_is_in_a_job_that_ends_with_the_call(kernel):
    assert tr.Command("echo {{x}}")(x=1.5) == 1.5
    order = ["SetInformationJobObject", "start", "AssignProcessToJobObject", "resume"]
    order += ["TerminateJobObject"]
    assert [name for name, *_ in kernel.method_calls if name in order] == order
    kernel.start.assert_called_once_with(0x204)
    limits = kernel.SetInformationJobObject.call_args.args[2]["BasicLimitInformation"]
    assert limits == {"LimitFlags": kernel.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE}
    kernel.CreateJobObject().Close.assert_called_once()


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
