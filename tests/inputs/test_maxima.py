"""Fits to maxima, and the correlation of a fit, against SciPy and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchrel as tr
from tests.inputs.test_from_data import one

FLOODS = stats.genextreme(-0.1, 100, 20).ppf((np.arange(20) + 0.5) / 20).round(1)
LEVELS = np.array([1e-3, 0.05, 0.5, 0.99, 1 - 1e-4])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("low", "high"), [(-math.inf, math.inf), (85, 135)])
def test_a_gev_against_a_grid_over_its_three_parameters(low, high):
    shape, loc, log_scale = np.meshgrid(
        np.linspace(-0.88, 0.88, 31), np.linspace(75, 125, 37), np.linspace(2, 4.4, 37), sparse=True
    )
    members = stats.genextreme(-shape, loc, np.exp(log_scale))
    exact = FLOODS[(low <= FLOODS) & (high >= FLOODS)]
    bounds = {"left": [low] * sum(low > FLOODS), "right": [high] * sum(high < FLOODS)}
    logs = stats.norm(0, 0.25).logpdf(shape) + sum(map(members.logpdf, exact))
    logs += sum(map(members.logcdf, bounds["left"])) + sum(map(members.logsf, bounds["right"]))
    values = tr.fit(stats.CensoredData(exact, **bounds), "gev").ppf(LEVELS)
    below = [(special.softmax(logs) * members.cdf(x)).sum() for x in values]
    assert special.ndtri(below) == pytest.approx(special.ndtri(LEVELS), abs=0.02)


def test_a_long_record_gives_its_own_distribution():
    truth = stats.genextreme(0.2, 1e6, 3)
    fitted = tr.fit(truth.ppf((np.arange(500) + 0.5) / 500), "gev")
    assert truth.cdf(fitted.ppf(LEVELS[1:4])) == pytest.approx(LEVELS[1:4], abs=2e-3)


def test_the_gev_is_compared_with_the_others_and_has_a_spelling_in_a_study():
    with pytest.raises(tr.InputError, match=r"\n  gumbel .*\n  gev "):
        tr.fit(FLOODS)
    assert str(one(f"{{dist: GEV, data: {FLOODS.tolist()}}}")) == "fit(gev, fitted to 20 values)"


def test_a_fitted_lognormal_takes_a_pearson_correlation():
    inputs = {"a": tr.fit(FLOODS**4, "lognormal"), "b": tr.Normal(mean=0, std=1)}
    problem = tr.Problem(lambda a, b: a - b, inputs, correlation={("a", "b"): 0.5})
    b = problem.to_physical(torch.eye(2, dtype=torch.float64))[:, 1]
    a = inputs["a"].to_normal(problem.to_physical(torch.eye(2, dtype=torch.float64))[:, 0])
    log_std = np.log(FLOODS**4).std()
    expected = 0.5 * math.sqrt(math.expm1(log_std**2)) / log_std
    assert float(a @ b) == pytest.approx(expected, rel=1e-4)
