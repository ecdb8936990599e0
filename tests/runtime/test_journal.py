"""Journals, and runs that are stopped."""

import os
import resource
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import numpy as np
import pytest
import torch

import torchrel as tr
from tests.support import Counted, beam, half_space
from torchrel.registry import methods
from torchrel.runtime.interruption import dismiss_sigterm

STANDARD = tr.Normal(mean=0, std=1)
SCRIPT = """
import os, signal, time
import torchrel as tr

def model(x):
    with open("calls", "a") as calls:
        print(x, file=calls)
    if os.path.getsize("calls") > int(os.environ["DIE_AT"]) - 100:
        time.sleep(0.03)
    if os.path.getsize("calls") > int(os.environ["DIE_AT"]):
        os.kill(os.getpid(), signal.SIGKILL)
    return 3 - x

problem = tr.Problem(model, {"x": tr.Normal(mean=0, std=1)}, call="scalar")
tr.estimate(problem, "subset", level_size=200, journal="run.db").save("result")
"""


def assert_same(a, b):
    assert (str(a), a.pf, a.history) == (str(b), b.pf, b.history)
    assert a.details | {"repeated_calls": 0} == b.details | {"repeated_calls": 0}
    assert a.evaluations.g.equal(b.evaluations.g)


def repeats(*results):
    return sum(result.details.get("repeated_calls", 0) for result in results)


def rows(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("SELECT count(*) FROM calls").fetchone()[0]


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.db"


def test_a_killed_run_resumes_and_repeats_only_the_call_in_flight(tmp_path):
    def start(die_at):
        environment = os.environ | {"DIE_AT": str(die_at)}
        return subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment)

    assert start(5000).returncode == -signal.SIGKILL
    assert 200 < rows(tmp_path / "run.db") == len((tmp_path / "calls").read_text().split()) - 1
    assert start(10**9).returncode == 0
    resumed = tr.Result.load(tmp_path / "result")
    repeated = resumed.details.pop("repeated_calls")
    problem = tr.Problem(lambda x: 3 - x, {"x": STANDARD}, call="scalar")
    assert_same(resumed, tr.estimate(problem, "subset", level_size=200, seed=resumed.seed))
    assert len((tmp_path / "calls").read_text().split()) == resumed.n_calls + 1 + repeated


@pytest.mark.parametrize("method", methods())
def test_every_method_is_the_same_on_workers_and_when_replayed(method, journal):
    model = Counted(lambda u: 2.5 - u[:, 0] + 0.1 * u[:, 1] * u[:, 1])
    run = partial(tr.estimate, tr.Problem(model, 2, expensive=True), method, max_calls=600)
    serial = run(seed=0)
    with ThreadPoolExecutor(2) as threads:
        assert_same(run(seed=0, executor=threads, journal=journal), serial)
    calls = model.points
    assert_same(again := run(journal=journal), serial)
    assert model.points - calls == repeats(again) <= 9


def states(x):
    return ["buckled" if v > 1.5 else None if v < -2 else "safe" for v in x]


def raises(x):
    if (x < -2).any():
        raise ArithmeticError("diverged")
    return (1.5 - x).masked_fill(x > 2.5, -torch.inf)


@pytest.mark.parametrize(
    "model", [states, raises, tr.series(a=lambda x: x > 1.5, never=lambda x: x > 9)]
)
def test_states_errors_and_components_are_replayed(model, journal):
    run = partial(tr.estimate, tr.Problem(model, {"x": STANDARD}), "mc", seed=0, target_cov=0.2)
    plain = run()
    assert_same(run(journal=journal), plain)
    with closing(sqlite3.connect(journal)) as db, db:
        db.execute("DELETE FROM calls WHERE number % 7 = 3")
    assert_same(run(journal=journal), plain)
    # A batch that raised is paid for twice, and stored once.
    assert model is raises or rows(journal) == plain.n_calls


def test_seeds_share_a_journal_and_a_larger_budget_goes_on(journal):
    model = Counted(half_space().limit_state)
    run = partial(tr.estimate, tr.Problem(model, 2), "subset", journal=journal)
    other, short = run(seed=1), run(seed=2, max_calls=1500)
    whole = run()
    assert (short.status, whole.status, whole.seed) == ("budget_exhausted", "converged", 2)
    assert model.points == other.n_calls + whole.n_calls + repeats(short, whole)


class Fitted:
    def __init__(self, weights):
        self.weights = np.array(weights)

    def __call__(self, u):
        return 1 - u @ torch.from_numpy(self.weights)


def with_global(limit):
    return tr.Problem(type(states)((lambda u: LIMIT - u[:, 0]).__code__, {"LIMIT": limit}), 2)  # noqa: F821


@pytest.mark.parametrize(
    ("first", "second", "part"),
    [
        (half_space(1.0), half_space(1.5), "model.beta"),
        (half_space(1.0), beam(), "inputs"),
        (tr.Problem(lambda u: 1 - u[:, 0], 2), tr.Problem(lambda u: 2 - u[:, 0], 2), "model"),
        (tr.Problem(lambda u: 3 - u[..., 0], 2), tr.Problem(lambda u: 2 - u[..., 0], 2), "model"),
        (tr.Problem(Fitted([1.0, 0.0]), 2), tr.Problem(Fitted([1.0, 0.1]), 2), "model.weights"),
        (with_global(1), with_global(2), "model.LIMIT"),
        (tr.Problem(tr.Command("echo 1"), 1), tr.Problem(tr.Command("echo 2"), 1), "model.command"),
    ],
)
def test_another_problem_is_refused(first, second, part, journal):
    tr.estimate(first, "mc", max_calls=3, journal=journal)
    with pytest.raises(tr.InputError, match=f"belongs to another problem.*{part}"):
        tr.estimate(second, "mc", journal=journal)
    assert tr.estimate(first, "mc", max_calls=3, journal=journal).n_calls == rows(journal) == 3


def test_an_edited_solver_is_another_problem(tmp_path, journal):
    def run(script):
        (tmp_path / "solve.sh").write_text(script)
        problem = tr.Problem(tr.Command("sh solve.sh", folder=tmp_path), 1)
        tr.estimate(problem, "mc", max_calls=2, journal=journal)

    run("echo 1")
    with pytest.raises(tr.InputError, match="model.solve.sh"):
        run("echo 2")


def test_a_user_may_vouch_for_a_changed_function(journal):
    first = tr.estimate(half_space(1.0), "mc", journal=journal)
    changed = Counted(half_space(1.0).limit_state)
    changed.journal_id = "plane"
    assert_same(tr.estimate(tr.Problem(changed, 2), "mc", journal=journal), first)
    assert changed.points == 0


@pytest.mark.parametrize("policy", ["report", "raise"])
def test_errors_that_ended_a_run_are_asked_again(policy, journal, monkeypatch):
    problem = tr.Problem(lambda u: float(os.environ["LIMIT"]) - u[:, 0], 1, on_error=policy)
    monkeypatch.setenv("LIMIT", "nan")
    with pytest.raises(tr.ModelError):
        tr.estimate(problem, "mc", journal=journal)
    monkeypatch.setenv("LIMIT", "1")
    assert tr.estimate(problem, "mc", journal=journal).n_errors == 0


def test_a_full_disk_keeps_what_was_stored(journal):
    model = Counted(half_space().limit_state)
    run = partial(tr.estimate, tr.Problem(model, 2), "subset", seed=0, journal=journal)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot be written.*disk is not full"):
            run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    stored, before = rows(journal), model.points
    resumed = run()
    assert model.points - before - repeats(resumed) == resumed.n_calls - stored < resumed.n_calls
    assert_same(resumed, run(journal=None))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"name,mean\n" + data[10:],
        lambda data: data[:12288] + b"\xff" * 4096 + data[16384:],
    ],
    ids=["cut short", "header", "page"],
)
def test_a_damaged_journal_is_refused_and_left_as_it_is(damage, journal):
    tr.estimate(beam(), "mc", journal=journal)
    journal.write_bytes(damaged := damage(journal.read_bytes()))
    with pytest.raises(tr.InputError, match="is damaged"):
        tr.estimate(beam(), "mc", journal=journal)
    assert journal.read_bytes() == damaged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE calls SET outputs = zeroblob(8) WHERE number = 5", "call 5 fails its checksum"),
        ("PRAGMA user_version = 99", "Upgrade"),
        ("PRAGMA application_id = 0", "not a torchrel journal"),
    ],
)
def test_a_changed_newer_or_foreign_database_is_refused(change, message, journal):
    tr.estimate(beam(), "mc", target_cov=0.5, journal=journal)
    with closing(sqlite3.connect(journal)) as db, db:
        db.execute(change)
    with pytest.raises(tr.InputError, match=message):
        tr.estimate(beam(), "mc", journal=journal)


def stopped_at(call, stop):
    def model(x):
        if next(count) == call:
            signal.raise_signal(stop)
        return 1.5 - x

    count = iter(range(10**6))
    return tr.Problem(model, {"x": STANDARD}, call="scalar")


@pytest.fixture
def sigterm_dismissed():
    """Or else it would end the next run, and then these tests."""
    yield
    dismiss_sigterm()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("call", [5, 300])
@pytest.mark.usefixtures("sigterm_dismissed")
def test_a_signal_gives_the_result_so_far(stop, call, journal):
    handlers = signal.signal(signal.SIGINT, signal.default_int_handler), signal.SIG_DFL
    result = tr.estimate(stopped_at(call, stop), "mc", seed=0, journal=journal)
    assert signal.signal(signal.SIGINT, handlers[0]) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == handlers[1]
    assert (result.status, result.n_calls, result.pf > 0) == ("not_converged", call, call > 128)
    assert result.details["interrupted"] in result.warnings[0]
    assert rows(journal) == call


@pytest.mark.usefixtures("sigterm_dismissed")
def test_steps_hold_the_signal_only_while_they_work():
    for result in tr.steps(stopped_at(300, signal.SIGTERM), "mc", seed=0):  # noqa: B007
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert result.details["interrupted"] == "SIGTERM"


@pytest.mark.usefixtures("sigterm_dismissed")
def test_a_run_inside_a_model_lets_the_outer_one_stop():
    def outer(u):
        return u[:, 0] + tr.estimate(stopped_at(3, signal.SIGTERM), "mc").pf

    assert tr.estimate(tr.Problem(outer, 1), "mc").details == {"interrupted": "SIGTERM"}
