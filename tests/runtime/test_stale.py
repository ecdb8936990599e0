"""A journal never answers for a solver that has changed."""

import math
import os
import sqlite3
import sys
from contextlib import closing
from functools import partial
from itertools import count
from os import getenv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchrel as tr
from tests.runtime.rod import Flaky, rod
from tests.support import assert_rate
from torchrel.problem.formula import Formula
from torchrel.runtime.journal import database
from torchrel.runtime.journal.fingerprint import Fingerprint

INPUTS = {"x": tr.Normal(mean=0, std=1)}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(model, calls=12, **options):
    problem = tr.Problem(model, INPUTS, call="scalar")
    return tr.estimate(problem, "mc", seed=0, max_calls=calls, journal="run.db", **options)


def capped(x, limit=2.0, cap=9.0):
    return min(limit - x, cap)


@pytest.mark.parametrize("before", [{}, {"limit": 2.0}])
def test_a_partial_that_gains_a_keyword_is_refused(before):
    run(partial(capped, **before))
    with pytest.raises(tr.InputError, match="These differ: model.keywords"):
        run(partial(capped, **before, cap=8.0))


def test_a_dict_that_gains_a_key_is_refused():
    settings = {}
    run(model := lambda x: settings.get("limit", 2) - x)
    settings["limit"] = 1
    with pytest.raises(tr.InputError, match="gave another answer"):
        run(model)


def opens(x):
    with open("limit" + os.extsep + "txt") as file:
        return float(file.read()) - x


def imports(x):
    import os

    return float(os.getenv("LIMIT")) - x


@pytest.mark.parametrize(
    "model",
    [
        opens,
        imports,
        lambda x: opens(x),
        lambda x: float(Path("limit.txt").read_text()) - x,
        lambda x: float(np.loadtxt("limit.txt")) - x,
        lambda x: float(np.load("limit.npy")) - x,
        lambda x: float(os.environ["LIMIT"]) - x,
        lambda x: float(getenv("LIMIT")) - x,
    ],
)
def test_a_function_that_reads_what_no_digest_shows_is_tested(model, monkeypatch):
    def set_limit(limit):
        Path("limit.txt").write_text(str(limit))
        np.save("limit.npy", limit)
        monkeypatch.setenv("LIMIT", str(limit))

    set_limit(2)
    first, again = run(model), run(model)
    assert (again.pf, again.details["repeated_calls"] in (3, 8)) == (first.pf, True)
    set_limit(1)
    with pytest.raises(tr.InputError, match="gave another answer"):
        run(model)


class Beam:
    load, load_factor = 1.0, 1.5

    def __call__(self, x):
        return math.exp(2) - self.load * self.load_factor * float(torch.tensor(np.abs(x)))


@pytest.mark.parametrize(("sqrt", "repeats"), [(math.sqrt, 3), (np.poly1d([1, 0]), 8)])
def test_a_function_repeats_a_few_calls_and_more_if_it_cannot_be_seen_into(sqrt, repeats):
    def model(x):
        return Beam()(x) + float(sqrt(4))

    assert "repeated_calls" not in run(model).details
    assert run(model).details["repeated_calls"] == repeats


def test_a_function_with_a_journal_id_and_a_formula_repeat_none():
    model = Beam()
    model.journal_id = "beam"
    run(model)
    assert "repeated_calls" not in run(model).details
    Path("run.db").unlink()
    run(Formula("2 - x", {"x": None}))
    assert "repeated_calls" not in run(Formula("2 - x", {"x": None})).details


def test_every_constant_of_a_function_is_in_its_digest():
    """Python 3.14 makes a constant of a slice too."""

    def digests(constant):
        code = capped.__code__.replace(co_consts=(None, constant))
        return Fingerprint({"model": type(capped)(code, {})}).digests["model"]

    constants = [(..., 0), (..., 1), (slice(None), 0), (slice(1, None), 0), frozenset("ab"), 1j]
    assert len(set(map(digests, constants))) == len(constants)


def test_under_another_python_a_function_is_known_by_its_answers():
    def under_another_python():
        with closing(sqlite3.connect("run.db")) as db, db:
            db.execute("UPDATE about SET value = '[3, 0]' WHERE key = 'python'")

    run(lambda x: 2 - x)
    under_another_python()
    assert run(lambda x: -x + 2).details["repeated_calls"] == 8
    under_another_python()
    with pytest.raises(tr.InputError, match="gave another answer"):
        run(lambda x: 1 - x)


@pytest.mark.parametrize(
    ("model", "after"),
    [
        (lambda u: (2 - u[:, 0]).minimum(float(getenv("LIMIT")) - u[:, 1]), 1.5),
        (lambda u: u.sum(1) > float(getenv("LIMIT")), 1.9),
        (lambda u: u[:, 0].abs() < float(getenv("LIMIT")) / 4, 1.8),
    ],
    ids=["one branch", "labels", "a band of labels"],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_change_that_few_stored_calls_show_is_found(model, after, seed, monkeypatch):
    estimate = partial(tr.estimate, tr.Problem(model, 2), "mc", seed=seed, target_cov=1e-3)
    monkeypatch.setenv("LIMIT", "2")
    estimate(max_calls=1000, journal="run.db")
    monkeypatch.setenv("LIMIT", str(after))
    with pytest.raises(tr.InputError, match="gave another answer"):
        estimate(max_calls=1000, journal="run.db")


def test_a_noisy_function_is_seldom_refused():
    draws = np.random.default_rng(0)

    def refused(number):
        problem = tr.Problem(lambda x: 2 - x + 0.1 * draws.normal(), INPUTS, call="scalar")
        estimate = partial(tr.estimate, problem, "mc", max_calls=20, journal=f"{number}.db")
        estimate(seed=number)
        try:
            estimate()
        except tr.InputError:
            return True
        return False

    assert_rate([refused(number) for number in range(40)], 0.03)


def test_a_model_that_takes_no_batch_of_one_can_resume():
    def model(u):
        assert len(u) > 1
        return 2 - u[:, 0]

    estimate = partial(tr.estimate, tr.Problem(model, 1), "mc", max_calls=50, journal="run.db")
    assert estimate(seed=0).pf == estimate().pf


def test_a_lost_job_does_not_make_a_solver_look_changed():
    flaky = Flaky(rate=0)
    problem = rod(lambda R, S: flaky(R, S) if os.sep else 0, retries=9)
    estimate = partial(tr.estimate, problem, "mc", seed=0, max_calls=30, journal="run.db")
    first, flaky.rate = estimate(), 0.2
    assert all(estimate().pf == first.pf for _ in range(3))
    flaky.rate = 1
    with pytest.raises(tr.InputError, match="gives no result"):
        estimate()


def script(text):
    Path("solve.sh").write_text(
        f'echo >> "{Path.cwd()}/calls"\n{text}\nawk "BEGIN {{ print $LIMIT - $1 }}"'
    )
    return tr.Command("sh solve.sh {{x}}")


def calls():
    return len(Path("calls").read_text())


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ('. "$(dirname "$0")/lib.sh"', "lib.sh"),
        ('HERE=$(dirname "$0"); . $HERE/outer.sh', "lib.sh"),
        ('. "{}/my settings.txt"', "my settings.txt"),
    ],
)
def test_a_script_is_tested_once_a_file_beside_it_has_changed(line, file):
    Path("outer.sh").write_text(". $HERE/lib.sh")
    Path(file).write_text("LIMIT=2")
    run(script(line := line.format(Path.cwd())), 4)
    run(script(line), 4)
    assert calls() == 4
    Path(file).write_text("LIMIT=1")
    with pytest.raises(tr.InputError, match=f"another problem.*{file}"):
        run(script(line), 4)


def test_a_module_that_a_script_imports_is_part_of_the_solver():
    Path("solve.py").write_text("from lib.steel import LIMIT\nprint(LIMIT)")
    Path("lib").mkdir()
    Path("lib/steel.py").write_text("LIMIT = 2")
    run(tr.Command([sys.executable, "-B", "solve.py"]), 1)
    Path("lib/steel.py").write_text("LIMIT = 1")
    with pytest.raises(tr.InputError, match="steel.py"):
        run(tr.Command([sys.executable, "-B", "solve.py"]), 1)


def test_a_command_repeats_a_stored_call_before_it_pays_for_new_ones(monkeypatch):
    monkeypatch.setenv("LIMIT", "2")
    run(script(""), 4)
    assert (run(script(""), 6).details["repeated_calls"], calls()) == (1, 4 + 1 + 2)
    monkeypatch.setenv("LIMIT", "1")
    with pytest.raises(tr.InputError, match="environment may have changed"):
        run(script(""), 8)


def test_a_new_collapse_pattern_is_another_solver():
    run(tr.Command("echo 1"), 2)
    with pytest.raises(tr.InputError, match="collapse"):
        run(tr.Command("echo 1", collapse="1"), 2)


@pytest.mark.parametrize(
    ("seconds", "sizes"), [(1.0, [1] * 100), (1 / 64, [64, 36]), (1e-4, [100])]
)
def test_slow_calls_are_committed_singly_and_quick_ones_by_the_round(seconds, sizes, monkeypatch):
    """On a clock of the solver's own, so that its calls come far faster than they take."""
    clock = SimpleNamespace(perf_counter=count(0, seconds).__next__)
    monkeypatch.setattr("torchrel.runtime.workers.parcels.time", clock)
    commits, add = [], database.Database.add

    def noted(self, rows):
        assert self.one("PRAGMA synchronous") == 3  # EXTRA
        commits.append(len(rows))
        add(self, rows)

    monkeypatch.setattr(database.Database, "add", noted)
    run(capped, 100, callbacks=[lambda step: commits.append("step")])
    assert commits == [*sizes, "step"]


def test_a_locked_journal_says_so(monkeypatch):
    run(capped)
    monkeypatch.setattr(database, "_SECONDS_FOR_A_LOCK", 0.01)
    with closing(sqlite3.connect("run.db", isolation_level=None)) as viewer:
        viewer.execute("BEGIN EXCLUSIVE")
        with pytest.raises(OSError, match="locked by another program") as error:
            run(capped)
    assert "disk" not in str(error.value)


@pytest.mark.parametrize("kind", [property, staticmethod, classmethod])
def test_what_a_property_or_a_class_method_reads_is_seen(kind):
    class Beam:
        limit = kind(lambda *_: opens(0))

        def __call__(self, x):
            return (self.limit if kind is property else self.limit()) - x

    Path("limit.txt").write_text("2")
    run(Beam())
    Path("limit.txt").write_text("1")
    with pytest.raises(tr.InputError, match="gave another answer"):
        run(Beam())
