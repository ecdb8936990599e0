import json
import math
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from scipy import stats

import torchrel as tr
from tests.support import BEAM_PF, assert_covers, cli, command

STUDY = """
problem:
  inputs:
    R: {dist: lognormal, mean: 300, std: 30}
    F: {dist: normal, mean: 75e3, std: 5000}
  limit_state: R - F / (100 * pi)
method: {name: nis, target_cov: 0.04}
seed: 0
"""
MODEL = """
import ctypes, math

def margin(R, F):
    print("solving")
    ctypes.CDLL(None).printf(b"solving, in C")
    return R - F / (100 * math.pi)

def broken(R, F):
    raise OSError("no licence")
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.yaml").write_text(STUDY)
    return tmp_path / "study.yaml"


def test_a_python_model_in_a_real_process(study, tmp_path):
    model = "problem.limit_state={python: 'model.py:margin'}"
    done = command("run", study, model, "--json", "--out", tmp_path / "out")
    printed, stored = json.loads(done.stdout), tr.Result.load(tmp_path / "out")
    assert done.returncode == 0
    assert_covers(stored, BEAM_PF)
    assert (printed["pf"], printed["status"]) == (stored.pf, "converged")
    assert printed["cov"] <= 0.04


def test_files_of_version_1_run_and_a_later_version_is_refused(tmp_path):
    fixtures = Path(__file__).parent / "fixtures"
    study = cli("run", fixtures / "study_v1.yaml", "version='1'", "--out", tmp_path / "study")
    assert study.exit_code == 0
    assert_covers(tr.Result.load(tmp_path / "study"), BEAM_PF)
    assert cli("sweep", fixtures / "sweep_v1.yaml", "--out", tmp_path / "sweep").exit_code == 0
    assert len(list((tmp_path / "sweep" / "runs").iterdir())) == 4
    later = cli("run", fixtures / "study_v1.yaml", "version=2")
    assert later.exit_code == 2
    assert "upgrade torchrel" in " ".join(later.output.split())


def test_an_override_may_add_an_input(study):
    added = "problem.inputs.F2={dist: normal, mean: 75e3, std: 5000}", "problem.inputs.area=100"
    done = cli("run", study, *added, "problem.limit_state=R - F2 / (area * pi)", "--json")
    assert json.loads(done.stdout)["pf"] == pytest.approx(BEAM_PF, rel=3 * 0.04)


def test_the_summary(study):
    done = cli("run", study, "method=subset", "method.level_size=500")
    assert done.exit_code == 0
    for text in ("pf", "95% interval", "subset, seed 0", "model calls", "mode 1", "R = "):
        assert text in done.stdout


def test_correlated_pairs_and_benchmarks(study):
    plain, paired = (
        json.loads(cli("run", study, "--json", *extra).stdout)["pf"]
        for extra in ([], ["problem.correlation=[[R, F, 0.5]]"])
    )
    assert paired < plain / 3
    done = cli("run", study, "--json", "problem={benchmark: linear, dim: 5}")
    assert json.loads(done.stdout)["pf"] == pytest.approx(1e-6, 0.16)


@pytest.mark.parametrize(
    ("override", "status", "message"),
    [
        ("problem.limit_state={python: 'model.py:broken'}", 1, "no licence"),
        ("problem.limit_state={python: 'model.py:margn'}", 2, "Did you mean 'margin'"),
        ("problem.limit_state={python: 'absent.py:margin'}", 2, "no file"),
        ("problem.limit_state=R - G", 2, "name in the formula"),
        ("problem.inputs.R.dist=lognormall", 2, "Input R.*Did you mean 'lognormal'"),
        ("problem.inputs.r.mean=320", 2, "Unknown name 'r'. Did you mean 'R'"),
        ("problem.inputs.f=3", 2, "Did you mean 'F'"),
        ("grid={seed: [1]}", 2, "torchrel sweep"),
        ("problem.inputs.R.men=3", 2, "Did you mean 'mean'"),
        ("method.target_cv=0.1", 2, "Did you mean 'target_cov'"),
        ("sead=1", 2, "Did you mean 'seed'"),
        ("seed=first", 2, "seed.*integer"),
        ("problem.reference=2", 2, "reference must lie between 0 and 1"),
        ("seed", 2, "An override looks like"),
        ("max_calls=1e2", 3, "budget_exhausted"),
        ("problem.limit_state=1", 3, "no_failure_found"),
    ],
)
def test_exit_statuses(study, override, status, message):
    done = cli("run", study, override)
    assert done.exit_code == status
    assert re.search(message, done.output)


def test_a_missing_study(tmp_path):
    done = cli("run", tmp_path / "absent.yaml")
    assert (done.exit_code, "Cannot read" in done.stderr) == (2, True)


def test_the_version():
    assert cli("--version").stdout == f"torchrel {tr.__version__}\n"


def test_init_writes_a_study_that_runs_and_overwrites_nothing(tmp_path):
    folder = tmp_path / "new" / "rod"
    assert cli("init", folder).exit_code == 0
    done = cli("run", folder / "study.yaml", "--out", tmp_path / "out")
    assert done.exit_code == 0, done.output
    spread, scale = math.sqrt(math.log1p(0.07**2)), 9e3 * math.sqrt(6) / math.pi
    fy = stats.lognorm(spread, scale=400 * math.exp(-(spread**2) / 2))
    load = stats.gumbel_r(60e3 - 0.5772156649 * scale, scale)
    assert_covers(tr.Result.load(tmp_path / "out"), fy.expect(lambda f: load.sf(100 * math.pi * f)))
    (folder / "study.yaml").unlink()
    (folder / "solver.py").write_text("mine")
    assert cli("init", folder).exit_code == 2
    assert (folder / "solver.py").read_text() == "mine"
    assert not (folder / "study.yaml").exists()


def test_a_batch_reaches_the_run_and_its_journal(study, tmp_path):
    class Sees(tr.Callback):
        def on_start(self, run):
            batches.append(run.batch)

    batches, problem = [], tr.Problem(lambda u: u[:, 0], 1)
    for batch in (None, 1, 8):
        tr.estimate(problem, "mc", batch=batch, callbacks=[Sees()], journal=tmp_path / "run.db")
    with closing(sqlite3.connect(tmp_path / "run.db")) as db:
        assert (batches, db.execute("SELECT count(*) FROM runs").fetchone()) == ([1, 1, 8], (2,))
    assert "batch must be" in cli("run", study, "--batch", 0).stderr


def test_list():
    listed = cli("list").stdout
    assert all(name in listed for name in ("subset", "gumbel_min", *tr.benchmarks.names()))


def test_help_imports_no_torch():
    line = [sys.executable, "-X", "importtime", "-m", "torchrel", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert ("report" in done.stdout, "typer" in imported, "torch" in imported) == (
        True,
        True,
        False,
    )
