"""A report is passed on, so it quotes no code, no command's arguments and no solver's output."""

import hashlib
import itertools
import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchrel as tr
from tests.analysis.test_report import FIXTURES, Page
from tests.support import cli, half_space
from torchrel.analysis.discretion import unquoted
from torchrel.analysis.wording import as_written

TOKEN = "tok_4f9a"
UNIT = tr.Normal(mean=0, std=1)
SOLVER = """
import sys
x = float(sys.argv[1])
if x < -0.5:
    print("licence", sys.argv[2])
    sys.exit(3)
print(sys.argv[2] if x > 1.2 else 0.5 - x)
"""
STUDY = f"""
problem:
  inputs: {{x: {{dist: normal, mean: 0, std: 1}}}}
  limit_state: {{command: "python -S solve.py {{{{x}}}} --key={TOKEN}", scratch: scratch}}
method: mc
max_calls: 30
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solve.py").write_text(SOLVER)
    Path("study.yaml").write_text(STUDY)


def strength(x):
    return 2 - x + 0 * len("tok_4f9a")


def test_code_is_named_by_its_function_file_and_digest():
    system = tr.series(first=strength, second=lambda x: 3 - x + 0 * len("tok_4f9a"))
    problem = tr.Problem(system, {"x": UNIT})
    text = Page(tr.report(tr.estimate(problem, "form"), problem=problem)).text
    digest = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    assert f"first: strength in test_discretion.py (SHA-256 {digest})" in text
    assert TOKEN not in text


def test_a_solvers_arguments_and_output_stay_in_its_folder():
    cli("run", "study.yaml", "seed=0", "--out", "out")
    text = Page(tr.report("out")).text
    assert "the program python, with solve.py (SHA-256" in text
    assert "(see " in text
    assert TOKEN not in text
    assert any(TOKEN in log.read_text() for log in Path("scratch").glob("*/stdout.log"))


@pytest.mark.parametrize(
    "change",
    [
        "problem.on_error=report",
        "problem.on_error=raise",
        f"problem.limit_state.command=KEY={TOKEN} python solve.py",
        f'grid.problem.limit_state.command=["python -S solve.py 0 {TOKEN}", "python -c {TOKEN}"]',
    ],
)
def test_a_sweeps_report_is_as_discreet(change):
    cli("sweep", "study.yaml", change, "seeds=1", "max_calls=12", "--out", "out")
    text = Page(tr.report("out")).text
    assert "(not shown)" in text
    assert TOKEN not in text


@pytest.mark.parametrize("loss", ["region", "at random", "for good"])
def test_a_functions_error_is_printed_for_its_user_and_kept_out_of_the_report(loss):
    calls = itertools.count()

    def model(x):
        n = next(calls)
        if {"region": x < -1, "at random": n % 7 == 6, "for good": n > 150}[loss]:
            raise subprocess.CalledProcessError(1, ["solve", TOKEN])
        return 2 - x

    on_error = "skip" if loss == "for good" else "report"
    problem = tr.Problem(model, {"x": UNIT}, call="scalar", on_error=on_error)
    result = tr.estimate(problem, "mc", seed=0)
    assert TOKEN in str(result)
    text = Page(tr.report(result)).text
    assert "CalledProcessError, at x = " in text
    assert TOKEN not in text


def test_a_network_is_named_by_the_digest_of_its_weights():
    network = torch.nn.Linear(2, 1)
    before = as_written(tr.Problem(network, 2))
    torch.nn.init.zeros_(network.bias)
    assert "3 weights" in before
    assert as_written(tr.Problem(network, 2)) != before


@pytest.mark.parametrize(
    ("error", "kept"),
    [
        (f"KeyError: '{TOKEN}'", "KeyError"),
        (f"SolverError: its answer '{TOKEN}' is no number", "SolverError: its answer"),
        (
            f"SolverError: it exited with status 1: (see {TOKEN}) (see /a (b)/torchrel-0a-*)",
            "SolverError: it exited with status 1 (see /a (b)/torchrel-0a-*)",
        ),
    ],
)
def test_what_is_kept_of_an_error(error, kept):
    assert unquoted(error) == kept == unquoted(kept)


def test_what_an_earlier_release_stored_is_not_quoted_either():
    run = shutil.copytree(FIXTURES / "result_v2", Path("run"))
    study = json.loads((run / "study.json").read_text())
    study["limit_state"] = f"def margin(x):\n    return solve(x, key={TOKEN!r})"
    (run / "study.json").write_text(json.dumps(study))
    assert TOKEN not in Page(tr.report(run)).text
    warning = f"The first: SolverError: it exited with status 3: {TOKEN}, at x = 1. Mend the model."
    old = replace(tr.estimate(half_space(), "form"), warnings=[warning])
    assert "status 3, at x = 1. Mend" in Page(tr.report(old)).text
