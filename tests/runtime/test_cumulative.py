"""The probability of having failed by each time, and its intervals."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_rate

BETAS = torch.linspace(5.5, 3, 6, dtype=torch.float64)
TRUTH = -np.expm1(stats.norm.logcdf(BETAS).cumsum())


def ageing(dim=6, **options):
    return tr.Problem(tr.any_of(lambda u: BETAS - u[:, :6]), dim, **options)


def covered(result, truth=TRUTH):
    low, high = np.array(result.cumulative_intervals).T
    return (low <= truth) & (truth <= high)


@pytest.mark.parametrize("dim", [6, 100])
def test_a_cheap_model_has_true_early_entries(dim, tmp_path):
    result = tr.estimate(ageing(dim), seed=0)
    assert result.cumulative == pytest.approx(TRUTH, rel=0.3)
    assert result.cumulative[-1] == result.pf
    assert result.cumulative_intervals[-1] == pytest.approx(result.interval())
    assert all(high < 1.6 * low for low, high in result.cumulative_intervals)
    result.save(tmp_path / "run")
    assert tr.Result.load(tmp_path / "run").cumulative_intervals == result.cumulative_intervals


def test_early_entries_are_conditional_on_evidence():
    problem = ageing(given=[tr.survived(lambda u: 5.6 - u[:, 0])])
    lost = stats.norm.sf(5.6)
    result = tr.estimate(problem, seed=0)
    assert result.cumulative == pytest.approx(TRUTH - lost, rel=0.3)


def test_the_end_of_the_budget_only_leaves_early_entries_rough():
    class EndsInTime(tr.Callback):
        def on_step(self, run, step):
            if run.estimate.converged:
                run.budget.deadline = 0

    result = tr.estimate(ageing(), "nms", width=0.2, seed=0, callbacks=[EndsInTime()])
    assert (result.status, result.warnings) == ("converged", [])
    assert result.cumulative_intervals[0][1] > 1000 * TRUTH[0]


@pytest.mark.parametrize("method", ["subset", "mc"])
def test_every_entry_has_an_honest_interval(method):
    options = {"target_cov": 0.1} if method == "mc" else {}
    hits = [covered(tr.estimate(ageing(), method, seed=seed, **options)) for seed in range(12)]
    for entry in np.array(hits).T:
        assert_rate(~entry, 0.1)
