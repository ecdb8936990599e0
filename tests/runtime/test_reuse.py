"""A journal belongs to the solver: what it lends to another analysis, and what it refuses."""

import csv
import json
import math
import shutil
import sqlite3
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import interpolate, stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchrel as tr
from tests.support import PROBE, Counted, assert_covers, cli, command, half_space, tensor

INPUTS = {
    "load": tr.LogNormal(log_mean=0, log_std=0.15),
    "area": tr.LogNormal(log_mean=0, log_std=0.08),
    "fy": tr.LogNormal(log_mean=0.8, log_std=0.06),
}
SPREAD = math.hypot(0.15, 0.08, 0.06)
solved = []


def solve(load, area):
    solved.append(len(load))
    return {"stress": load / area}


def rod(factor=1.0):
    problem = tr.Problem(
        lambda fy, stress: factor * fy - stress, INPUTS, solver=solve, call="numpy"
    )
    return problem, stats.norm.sf((0.8 + math.log(factor)) / SPREAD)


def paid(problem, **arguments):
    solved.clear()
    return tr.estimate(problem, **arguments), sum(solved)


def test_a_new_limit_costs_little_more_than_its_check(tmp_path):
    journal = tmp_path / "rod.db"
    first, cost = paid(rod()[0], seed=0, journal=journal)
    assert cost == first.n_calls
    problem, truth = rod(0.95)
    second, again = paid(problem, seed=1, journal=journal)
    assert_covers(second, truth)
    assert again <= 0.55 * cost
    resumed, repeated = paid(problem, seed=1, journal=journal)
    assert (resumed.pf, resumed.n_calls) == (second.pf, second.n_calls)
    assert repeated == resumed.details.get("repeated_calls", 0)


@pytest.mark.parametrize(("method", "share"), [("auto", 0.95), ("eakmcs", 0.9)])
def test_earlier_runs_save_calls_and_do_not_bias(method, share):
    """They all fail, so an estimate that took them for draws would be far too high."""
    random, (problem, truth) = np.random.default_rng(0), rod()
    load, area = np.exp(random.normal([[0.5], [-0.2]], [[0.2], [0.1]], (2, 300)))
    data = {"load": load, "area": area, "stress": load / area}

    def saves(seed):
        result, cost = paid(problem, method=method, seed=seed, data=data)
        assert_covers(result, truth)
        return cost <= share * alone

    # Now and then a run takes a further look at its search's points.
    alone = min(paid(problem, method=method, seed=seed)[1] for seed in range(2))
    assert any(map(saves, range(4)))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("#DIV/0!,1,2\n3,1,3", "cell A3"), ("###,1,2\n3,1,3", "cell A3"), ("3,1,", "stress is blank")],
)
def test_spoilt_earlier_runs_are_not_dropped_in_silence(rows, cause, tmp_path):
    (table := tmp_path / "runs.csv").write_text(f"load,area,stress\n# run 7, 2024,\n{rows}\n")
    with pytest.raises(tr.InputError, match=cause):
        tr.estimate(rod()[0], data=table)


@pytest.mark.parametrize("method", ["auto", "eakmcs"])
def test_inputs_that_the_solver_does_not_take_cost_no_calls(method, tmp_path):
    def problem(count):
        factors = tr.Vector(tr.LogNormal(log_mean=0, log_std=0.06 / count**0.5), count)
        inputs = INPUTS | {"fy": math.exp(0.8), "factors": factors}
        return tr.Problem(
            lambda fy, factors, stress: fy * factors.prod(1) - stress,
            inputs,
            solver=solve,
            call="numpy",
        )

    few, many = (tr.estimate(problem(count), method, seed=0) for count in (2, 10))
    assert_covers(many, stats.norm.sf(0.8 / SPREAD))
    assert many.n_calls <= few.n_calls + 30  # one more look by the search
    many.save(tmp_path)
    assert tr.Result.load(tmp_path).pf == many.pf


@dataclass(slots=True)
class Slotted:
    limit: float

    def __call__(self, u):
        return self.limit - u[:, 0]


def forest(limit):
    x = np.linspace(-4, 4, 40)[:, None]
    fitted = RandomForestRegressor(2, random_state=0).fit(x, limit - x[:, 0])
    return lambda u: fitted.predict(u)


def spline(limit):
    curve = interpolate.CubicSpline([-4, 0, 4], [limit + 4, limit, limit - 4])
    return lambda u: curve(u[:, 0])


def frozen(limit):
    distribution = stats.norm(limit)
    return lambda u: 0.5 - distribution.cdf(u[:, 0])


def on_disk(limit):
    path = Path(f"limit {limit}.txt")
    path.write_text(str(limit))
    return lambda u: float(path.read_text()) - u[:, 0]


def pipeline(limit):
    x = np.linspace(-4, 4, 40)[:, None]
    return make_pipeline(StandardScaler(), Ridge()).fit(x, limit - x[:, 0]).predict


def scripted(limit):
    layer = torch.nn.utils.skip_init(torch.nn.Linear, 1, 1, dtype=torch.float64)
    layer.load_state_dict({"weight": tensor([[-1]]), "bias": tensor([limit])})
    with warnings.catch_warnings(action="ignore"):  # it is deprecated, and still in use
        module = torch.jit.script(layer)
    return lambda u: module(torch.from_numpy(u))[:, 0].detach().numpy()


@pytest.mark.parametrize("build", [Slotted, forest, pipeline, scripted, spline, frozen, on_disk])
def test_a_changed_model_is_never_replayed(build, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(limit):
        problem = tr.Problem(build(limit), 1, call="numpy")
        return tr.estimate(problem, "mc", seed=0, max_calls=100, journal="run.db")

    assert run(2.0).pf == run(2.0).pf
    with pytest.raises(tr.InputError, match="journal"):
        run(0.5)


def test_another_absolute_path_is_another_solver(tmp_path):
    def run(limit):
        (path := tmp_path / f"{limit}.txt").write_text(f"{limit}\n")
        problem = tr.Problem(tr.Command(["cat", str(path)]), 1)
        return tr.estimate(problem, "mc", seed=0, max_calls=3, journal=tmp_path / "run.db")

    run(1)
    with pytest.raises(tr.InputError, match="journal"):
        run(-1)


def test_another_number_of_threads_repeats_nothing(tmp_path):
    model = Counted(lambda u: 3 - u.sum(1) / 10)
    model.journal_id = "plane"
    problem, before = tr.Problem(model, 100), torch.get_num_threads()
    first = tr.estimate(problem, "nis", seed=0, max_calls=4000, journal=tmp_path / "run.db")
    model.points = 0
    try:
        torch.set_num_threads(2)
        again = tr.estimate(problem, "nis", seed=0, max_calls=4000, journal=tmp_path / "run.db")
        assert (again.pf, model.points, torch.get_num_threads()) == (first.pf, 0, 2)
    finally:
        torch.set_num_threads(before)


def on_a_processor(error, monkeypatch):
    """A problem whose truncated normal is computed with this relative error."""
    exact = tr.TruncatedNormal.from_normal
    monkeypatch.setattr(tr.TruncatedNormal, "from_normal", lambda m, u: exact(m, u) * (1 + error))
    model = Counted(lambda x: 45 - x[:, 0])
    model.journal_id = "plane"
    return model, tr.Problem(model, [tr.TruncatedNormal(mean=30, std=9, low=10)])


def test_another_processors_last_digits_repeat_nothing(tmp_path, monkeypatch):
    arguments = {"method": "mc", "seed": 0, "max_calls": 200, "journal": tmp_path / "run.db"}
    first = tr.estimate(on_a_processor(0, monkeypatch)[1], **arguments)
    model, problem = on_a_processor(1e-14, monkeypatch)
    again = tr.estimate(problem, **arguments)
    assert (again.pf, again.warnings) == (first.pf, first.warnings)
    assert model.points <= PROBE


def test_a_resumed_run_that_strays_says_so_and_keeps_the_old_calls(tmp_path, monkeypatch):
    arguments = {"method": "mc", "seed": 0, "max_calls": 200, "journal": tmp_path / "run.db"}
    tr.estimate(on_a_processor(0, monkeypatch)[1], **arguments)
    with pytest.warns(UserWarning, match="other points from call 1 on"):
        tr.estimate(on_a_processor(1e-8, monkeypatch)[1], **arguments)
    assert len(cli("export", tmp_path / "run.db").stdout.splitlines()) > 390


def test_runs_that_create_one_journal_at_once_all_succeed(tmp_path):
    """Each has a connection of its own, which SQLite locks out as it does another process."""
    together = threading.Barrier(4, timeout=60)

    def run(seed):
        together.wait()
        journal = tmp_path / f"{seed // 4}.db"
        return tr.estimate(half_space(), "mc", seed=seed, max_calls=10, journal=journal).n_calls

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(run, range(20))) == [10] * 20


def test_a_journal_does_without_wal(tmp_path):
    tr.estimate(rod()[0], "mc", max_calls=10, journal=tmp_path / "rod.db")
    database = sqlite3.connect(tmp_path / "rod.db")
    assert database.execute("PRAGMA journal_mode").fetchone() == ("delete",)
    database.close()


STUDY = """
problem:
  inputs:
    σ_y: {dist: lognormal, mean: 2.2, cov: 6%}
    load: {dist: gumbel, mean: 1, cov: 10%}
  solver: SOLVER
  limit_state: σ_y - stress
seed: 0
"""


def test_ask_and_tell_equal_a_direct_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rod.py").write_text("def solve(load):\n    return {'stress': 1.1 * load}\n")
    Path("direct.yaml").write_text(
        STUDY.replace("SOLVER", "{python: 'rod.py:solve', outputs: [stress]}\n  call: scalar")
    )
    by_hand = STUDY.replace("SOLVER", "{inputs: [load], outputs: [stress]}")
    Path("hand.yaml").write_text(by_hand + "journal: hand.db")
    while (asked := cli("ask", "hand.yaml", "--json")).exit_code == 4:
        loads = [
            float(row["load"])
            for row in csv.DictReader(Path("points.csv").read_text().splitlines())
        ]
        for part in (loads[::2][::-1], loads[1::2]):
            Path("results.csv").write_text(
                "load,stress\n" + "".join(f"{x!r},{1.1 * x!r}\n" for x in part)
            )
            assert not part or cli("tell", "hand.yaml", "results.csv").exit_code == 0
    assert asked.exit_code == 0, asked.output
    told, direct = json.loads(asked.stdout), json.loads(cli("run", "direct.yaml", "--json").stdout)
    assert (told["pf"], told["n_calls"]) == (direct["pf"], direct["n_calls"])
    rows = list(csv.DictReader(cli("export", "hand.db").stdout.splitlines()))
    assert len(rows) > 10
    assert all(float(row["stress"]) == 1.1 * float(row["load"]) for row in rows)


def test_printing_in_a_narrow_code_page(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    study = STUDY.replace("  solver: SOLVER\n", "").replace("stress", "load") + "method: form"
    (tmp_path / "rod.yaml").write_text(study)
    done = command("run", "rod.yaml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert tr.Result.load(tmp_path / "out").pf > 0


@pytest.mark.skipif(shutil.which("ccx") is None, reason="needs CalculiX")
def test_the_calculix_tutorial(tmp_path, monkeypatch):
    shutil.copytree(
        Path(__file__).parents[2] / "experiments" / "bracket",
        tmp_path / "bracket",
        ignore=shutil.ignore_patterns("runs"),
    )
    folder = tmp_path / "bracket"
    monkeypatch.chdir(folder)
    checked = cli("check", "study.yaml")
    for text in ("*ELASTIC", "sxx", "yielding"):
        assert text in checked.stdout, checked.stderr
    done = cli("run", "study.yaml", "--out", "runs/result")
    assert done.exit_code == 0, done.stderr
    by_statics = tr.series(
        yielding=lambda fy, load, tie: fy - load / 0.6 / tie,
        sag=lambda load, E, tie, strut: 4 - load / E * (1000 / 0.36 / tie + 800 / 0.5625 / strut),
    )
    exact = tr.Problem(by_statics, tr.read_inputs(folder / "variables.csv"))
    truth = tr.estimate(exact, "sorm", seed=0).pf
    assert_covers(tr.Result.load(folder / "runs/result"), truth)
    assert cli("report", "runs/result").exit_code == 0
    assert "Yield strength" in (folder / "runs/result/report.html").read_text()
