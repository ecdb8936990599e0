"""The scripts in experiments/ run, and do what they say."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchrel as tr
from tests.support import assert_covers

FOLDER = Path(__file__).parent.parent / "experiments"


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(FOLDER / f"{name}.py"))


def test_own_loop_stops_early_with_the_right_answer(script, capsys):
    result = script("own_loop")["result"]
    assert "pf is below" in capsys.readouterr().out
    assert result.cov > 0.01
    assert_covers(result, tr.benchmarks.get("meatball").reference)


def test_own_classifier(script):
    done = script("own_classifier")
    assert_covers(done["result"], done["benchmark"].reference)
    trained = [p for name, p in done["result"].model.named_parameters() if "square" in name]
    assert trained
    assert all(parameter.any() for parameter in trained)


def test_a_reused_proposal_is_right_and_cheaper(script):
    done = script("reuse_proposal")
    afresh = tr.estimate(done["beam"](188), "is", target_cov=0.005, batch_size=50_000, seed=0)
    assert_covers(done["second"], afresh.pf)
    assert done["second"].n_calls < done["first"].n_calls


def truss_pf(areas):
    """By quadrature: given the log of load over strength, the two bars are independent."""
    area, load, strength = (math.log1p(cov**2) for cov in (0.08, 0.1, 0.05))
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    demand = math.log(100e3 / 300) + (strength - load) / 2 + math.sqrt(load + strength) * z
    margins = np.log(np.divide(areas, [1.25, 0.5])) - area / 2 - demand[:, None]
    return weights @ -np.expm1(stats.norm.logcdf(margins / area**0.5).sum(1)) / weights.sum()


@pytest.mark.slow
def test_the_design_meets_its_target_with_the_least_mass(script):
    done = script("optimise_design")
    areas = done["areas"].numpy()
    # The last steps rest on estimates with a CoV of 1%, in pf and about as much in its slopes.
    assert truss_pf(areas) == pytest.approx(1e-4, rel=4 * 0.015)
    assert_covers(done["check"], truss_pf(areas))
    target = {"type": "eq", "fun": lambda x: math.log(truss_pf(np.exp(x)) / 1e-4)}
    best = optimize.minimize(lambda x: np.log(np.exp(x) @ [5, 2]), [6.6, 5.7], constraints=target)
    assert areas @ [5, 2] == pytest.approx(math.exp(best.fun), rel=0.005)


def test_the_readme_picture(script):
    assert len(script("readme_picture")["result"].modes) == 4
    assert Path("docs/modes.png").stat().st_size > 10_000


@pytest.mark.slow
def test_own_failure_model(script):
    done = script("own_failure_model")
    for result in done["results"]["wide"]:
        assert_covers(result, done["benchmark"].reference)
    assert len(list(Path("runs/failure_models").iterdir())) == 4


@pytest.mark.slow
def test_digits(script):
    with torch.random.fork_rng(devices=[]):
        done = script("digits")
    check = tr.estimate(done["problem"], "nis", seed=0, target_cov=0.02)
    assert_covers(done["result"], check.pf)
    assert done["network"].training
