"""A journal never answers for a solver that has changed."""

import math
import os
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from os import getenv
from pathlib import Path

import numpy as np
import pytest
import torch

import torchrel as tr
from tests.runtime.rod import Flaky, rod
from torchrel.runtime.journal import database


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(model, calls=12, **options):
    problem = tr.Problem(model, {"x": tr.Normal(mean=0, std=1)}, call="scalar")
    return tr.estimate(problem, "mc", seed=0, max_calls=calls, journal="run.db", **options)


def capped(x, limit=2.0, cap=9.0):
    return min(limit - x, cap)


@pytest.mark.parametrize("before", [{}, {"limit": 2.0}])
def test_a_partial_that_gains_a_keyword_is_refused(before):
    run(partial(capped, **before))
    with pytest.raises(tr.InputError, match="These differ: model.cap"):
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
def test_a_function_that_reaches_outside_itself_is_tested(model, monkeypatch):
    def set_limit(limit):
        Path("limit.txt").write_text(str(limit))
        np.save("limit.npy", limit)
        monkeypatch.setenv("LIMIT", str(limit))

    set_limit(2)
    first, again = run(model), run(model)
    assert (again.pf, again.details["repeated_calls"]) == (first.pf, 3)
    set_limit(1)
    with pytest.raises(tr.InputError, match="gave another answer"):
        run(model)


class Beam:
    load, load_factor = 1.0, 1.5

    def __call__(self, x):
        return math.exp(2) - self.load * self.load_factor * float(torch.tensor(np.abs(x)))


def test_a_pure_function_is_replayed_with_no_call():
    run(Beam())
    assert "repeated_calls" not in run(Beam()).details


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
def test_a_file_that_a_script_names_is_part_of_the_solver(line, file):
    Path("outer.sh").write_text(". $HERE/lib.sh")
    Path(file).write_text("LIMIT=2")
    run(script(line := line.format(Path.cwd())), 4)
    run(script(line), 4)
    assert calls() == 4
    Path(file).write_text("LIMIT=1")
    with pytest.raises(tr.InputError, match=f"another problem.*{file}"):
        run(script(line), 4)


def test_a_module_that_a_script_imports_is_part_of_the_solver():
    Path("solve.py").write_text("from steel import LIMIT\nprint(LIMIT)")
    Path("steel.py").write_text("LIMIT = 2")
    run(tr.Command([sys.executable, "-B", "solve.py"]), 1)
    Path("steel.py").write_text("LIMIT = 1")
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


@pytest.mark.parametrize(("seconds", "durable"), [(1.0, True), (1e-4, False)])
def test_a_journal_waits_for_the_disk_if_a_call_is_worth_it(seconds, durable, monkeypatch):
    """On a clock of the solver's own, so that its calls come far faster than they take."""

    class Clock:
        now = 0.0

        def perf_counter(self):
            self.now += seconds
            return self.now

    modes, real = [], database.Database.set_durability
    monkeypatch.setattr("torchrel.runtime.workers.parcels.time", Clock())
    monkeypatch.setattr(
        database.Database,
        "set_durability",
        lambda db, **k: modes.extend(k.values()) or real(db, **k),
    )
    with ThreadPoolExecutor(8) as threads:
        run(capped, 40, executor=threads)
    assert all(modes) == modes[-1] == durable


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
