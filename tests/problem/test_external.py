"""External solvers, as real processes."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from scipy import stats

import torchrel as tr
from tests.support import assert_covers
from torchrel.errors import Collapse
from torchrel.problem.solvers.answer import Answer, SolverError

STANDARD = tr.Normal(mean=0, std=1)
# Fails above 1, crashes below -1.5, and hangs between 0 and 0.05 with a child of its own.
FICKLE = """
case $(awk "BEGIN { x = $1; print (x < -1.5) + 2 * (0 < x && x < 0.05) }") in
  1) echo 'the matrix is singular' >&2; kill -s SEGV $$ ;;
  2) sleep 600 & echo $! >> "$2"; wait ;;
esac
awk "BEGIN { printf \\"%.17g\\", 1 - ($1) }"
"""
CRASH, HANG = stats.norm.cdf(-1.5), stats.norm.cdf(0.05) - 0.5


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("it never happened")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fickle(policy):
    Path("fickle.sh").write_text(FICKLE)
    line = ["sh", "fickle.sh", "{{x}}", Path("sleepers").resolve()]
    command = tr.Command(line, timeout=1, scratch="scratch")
    return tr.Problem(command, {"x": STANDARD}, on_error=policy)


@pytest.mark.parametrize("policy", ["report", "fail", "safe"])
def test_each_policy_gives_the_right_answer_and_leaves_no_process(policy):
    before = psutil.Process().children()
    with ThreadPoolExecutor(6) as threads:
        result = tr.estimate(fickle(policy), "mc", seed=0, target_cov=0.15, executor=threads)
    u = result.evaluations.u
    crashed, hung = u < -1.5, (u > 0) & (u < 0.05)
    failed = u >= 1 if policy == "safe" else (u >= 1) | crashed | hung
    assert result.pf == failed.double().mean()
    assert_covers(result, stats.norm.sf(1) + (0 if policy == "safe" else CRASH + HANG))
    # Under "report", a few more calls show that these are no lost jobs.
    probes = result.n_errors - (crashed | hung).sum()
    assert 0 <= probes <= (9 if policy == "report" else 0)
    assert result.n_errors > len(os.listdir("scratch")) == 5
    assert bool(result.warnings) == (policy == "report")
    sleepers = [int(pid) for pid in Path("sleepers").read_text().split()]
    assert 0 < hung.sum() <= len(sleepers) <= hung.sum() + probes
    wait_until(lambda: not any(map(alive, sleepers)))
    assert psutil.Process().children() == before


def test_a_failed_call_keeps_its_folder_and_log():
    with pytest.raises(tr.ModelError, match=r"timed out|signal 11: the matrix is singular"):
        tr.estimate(fickle("raise"), "mc", seed=0)
    command = fickle("raise").limit_state
    with pytest.raises(
        SolverError, match=r"signal 11: the matrix is singular \(see (.*)\)"
    ) as error:
        command(x=-2.0)
    (folder,) = Path("scratch").glob(Path(str(error.value)[:-1]).name)
    assert "singular" in (folder / "stderr.log").read_text()
    assert json.loads((folder / "inputs.json").read_text()) == {"x": -2.0}


def test_a_solver_ends_when_its_caller_is_killed():
    Path("hang.sh").write_text('sleep 600 & echo $! $$ > "$1.new"; mv "$1.new" "$1"; wait')
    pids = Path("pids").resolve()
    code = f"import torchrel; torchrel.Command(['sh', 'hang.sh', '{pids}'], scratch='.')()"
    with subprocess.Popen([sys.executable, "-c", code]) as caller:
        wait_until(pids.exists)
        caller.send_signal(signal.SIGKILL)
    wait_until(lambda: not any(alive(int(pid)) for pid in pids.read_text().split()))


def test_a_solver_that_ignores_sigterm_is_ended(monkeypatch):
    monkeypatch.setattr("torchrel.problem.solvers.process._SECONDS_TO_TIDY_UP", 0.05)
    with pytest.raises(SolverError, match="timed out after 0.2 s"):
        tr.Command(["sh", "-c", "trap '' TERM; sleep 600"], timeout=0.2, scratch=".")()


def test_a_template_is_filled_at_full_precision_and_otherwise_untouched():
    Path("deck.inp.tpl").write_bytes(b"\xe4 {a}\r\n{{ E }}|{{E:9.2e}}|{{q[1]}}|{{q}}|{'k':{{E}}}")
    Path("mesh").mkdir()
    Path("mesh/nodes").write_text("7")
    script = f"cp deck.inp '{Path.cwd()}'; cat mesh/nodes > out"
    command = tr.Command(["sh", "-c", script], template="deck.inp.tpl", files="mesh", output="out")
    assert command(E=0.1 + 0.2, q=[1e-300, -2.0]) == 7
    third = b"0.30000000000000004"
    expected = b"\xe4 {a}\r\n%b| 3.00e-01|-2.0|1.0e-300 -2.0|{'k':%b}" % (third, third)
    assert Path("deck.inp").read_bytes() == expected


def test_arguments_meet_no_shell():
    command = tr.Command(["echo", "$(touch here); {{x}}"], pattern=r"\$\(touch here\); (\S+)")
    assert command(x=1.5) == 1.5


def test_a_list_of_inputs_is_the_vector_x():
    problem = tr.Problem(tr.Command("echo {{x[1]}}"), 2, threshold=-1)
    result = tr.estimate(problem, "mc", seed=0, max_calls=10)
    assert result.evaluations.g.equal(result.evaluations.u[:, 1] + 1)


@pytest.mark.parametrize(
    ("text", "pattern", "key", "value"),
    [
        ("step 1\n -2.5e3 \n\n", None, None, -2500),
        ("1.5D+03", None, None, 1500),
        ("1.5-100", None, None, 1.5e-100),
        ("-100", None, None, -100),
        ("s = 1\ns = 2\ndone", r"^s = (\S+)", None, 2),
        ('{"nodes": [{"s": 4}]}', None, "nodes.0.s", 4),
        ('log\n{"a": 1}\n{"a": true}\nbye', None, "a", True),
        ('{"a": 1, "b": 2, "c": 3}', None, ["a", "b"], {"a": 1, "b": 2}),
        ("SNAPPED", None, None, "snapped"),
    ],
)
def test_answers(text, pattern, key, value):
    assert Answer(pattern, key, ["snapped"]).find(text) == value


@pytest.mark.parametrize(
    ("text", "key"),
    [("", None), ("Done", None), ("nan", None), ("1 2", None), ("{}", "a"), ('{"a": null}', "a")],
)
def test_anything_else_is_no_answer(text, key):
    with pytest.raises(SolverError):
        Answer(None, key, []).find(text)


@pytest.mark.parametrize(
    ("text", "size", "vector"),
    [
        ("u = 1 2 3|u = 4 5 6", 3, [4, 5, 6]),
        ("u = 7 1 2|u = 8 3 4", 2, [3, 4]),
        ("u = 1 2|u = 3|u = 4 5|u = 6", 3, [4, 5, 6]),
        ("u = 1.5,2.5|u = 3.5, 4", 4, [1.5, 2.5, 3.5, 4]),
        ("u = 1,5", 2, [1, 5]),
        ("u = 1 2 3|u = 4 5", 3, "cut off"),
        ("u = 1 2 3|u = 4", 3, "cut off"),
        ("u = 1 2 3|u = ", 3, "cut off"),
        ("u = 7 1 2|u = 8 3", 2, "cut off"),
        ("u = 1 2|u = 3|u = 4 5", 3, "cut off"),
        ("u = 1 2", 3, "2 numbers, and not 3"),
        ("u = 1,5 2,5", 2, "decimal commas"),
        ("u = 1,5E+03|u = 2,5E+03", 2, "decimal commas"),
    ],
)
def test_a_vector_is_read_whole_or_not_at_all(text, size, vector):
    answer, text = Answer("u = (.*)", None, [], size), text.replace("|", "\n")
    if isinstance(vector, list):
        assert answer.find(text) == vector
    else:
        with pytest.raises(SolverError, match=vector):
            answer.find(text)


@pytest.mark.parametrize("number", [1e-05, -3e22, 200.0, 1.5e-7])
def test_a_number_has_a_point_so_that_fortran_does_not_rescale_it(number):
    text = tr.Command("echo {{A}}").filled({"A": number})["The command"].split()[1]
    assert ("." in text, float(text)) == (True, number)


@pytest.mark.parametrize(
    "ending", ["echo SNAP; echo 1", "echo SNAP >&2; exit 3", "echo SNAP > out"]
)
def test_a_collapse_is_found_whatever_else_the_solver_does(ending):
    with pytest.raises(Collapse, match="SNAP"):
        tr.Command(["sh", "-c", ending], output="out", collapse="^SNAP")()


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("echo {{xx}}", {}, "Did you mean 'x'"),
        ("echo {x}", {}, "double braces"),
        ("echo {{x[0]}}", {}, "Only a vector"),
        ("echo {{x:d}}", {}, "cannot be filled"),
        ("solve > out", {}, "no shell"),
        ("solve", {"template": "absent.tpl"}, "does not exist"),
        ("solve", {"output": "/tmp/out"}, "each other's answers"),
        ("solve", {"pattern": r"\S+"}, "one group"),
        ("solve", {"collapse": "("}, "cannot be read"),
        ("solve", {"collapse": "snap|"}, "every call would be a collapse"),
        ("solve", {"timeout": 0}, "greater than 0"),
        ([], {}, "a program and its arguments"),
    ],
)
def test_bad_commands(line, options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Problem(tr.Command(line, **options), {"x": STANDARD})


@pytest.mark.parametrize(
    ("line", "scratch", "message"),
    [("no-such-solver", ".", "cannot be started"), ("echo 1", "a-file/inside", "cannot be filled")],
)
def test_a_solver_that_cannot_start_is_not_a_failure_of_the_structure(line, scratch, message):
    Path("a-file").touch()
    with pytest.raises(tr.ModelError, match=message):
        tr.estimate(tr.Problem(tr.Command(line, scratch=scratch), 1, on_error="fail"), "mc")


def test_a_number_fits_in_20_characters():
    text = tr.Command("echo {{A}}").filled({"A": 7.843727450980392e-05})["The command"].split()[1]
    assert len(text) <= 20
    assert float(text) == pytest.approx(7.843727450980392e-05, rel=1e-13, abs=0)


def test_a_solver_behind_a_launcher_gets_its_grace(tmp_path):
    inner = f"trap 'sleep 0.3; touch {tmp_path}/tidy; exit' TERM; sleep 30 & wait"
    (tmp_path / "launch.sh").write_text(f'sh -c "{inner}"\necho 1\n')
    with pytest.raises(SolverError, match="timed out"):
        tr.Command("sh launch.sh", timeout=1, folder=tmp_path, scratch="scratch")(x=0.0)
    assert (tmp_path / "tidy").exists()


def test_named_outputs_from_one_solve():
    outputs = {"first": r"a=(\S+)", "both": {"pattern": r"b=(\S+)", "size": 2}}
    found = tr.Command("echo a={{x}} b=2 b=3", outputs=outputs)(x=1.5)
    assert (found["first"], list(found["both"])) == (1.5, [2, 3])
