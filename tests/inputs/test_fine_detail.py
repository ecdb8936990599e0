"""A response may rest on the weakest modes of a field or a process, so those are kept."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchrel as tr
from tests.support import assert_covers, tensor
from torchrel.numerics import draws
from torchrel.runtime.table import Table

UNIT = tr.Normal(mean=0, std=1)
PEAK = 2 * math.pi / 12


def pierson_moskowitz(w):
    return 5 * PEAK**4 * w**-5 * np.exp(-1.25 * (PEAK / w) ** 4)


def of_waves(order, step=0.25):
    def filtered(w):
        return pierson_moskowitz(w) * (2 * math.sin(w * step / 2)) ** (2 * order)

    return integrate.quad(filtered, 0.05, 500, points=[PEAK, 2, 12, 25, 50], limit=500)[0]


def of_kernel(correlation, order):
    weights = np.diff(np.eye(order + 1), order)[:, 0]
    lags = np.arange(order + 1) / 30
    return weights @ correlation(abs(lags[:, None] - lags)) @ weights


def matern(h):
    return (1 + 3**0.5 * h) * np.exp(-(3**0.5) * h)


def field(kernel):
    return tr.Field(UNIT, range(100), length=30, kernel=kernel)


UNEVEN = np.concatenate([np.arange(0, 20, 0.25), np.arange(20, 30, 0.4)])
#: An input, the order of its difference, and the variance of that.
CASES = {
    "slope": (lambda: field("matern"), 1, of_kernel(matern, 1)),
    "curvature": (lambda: field("matern"), 2, of_kernel(matern, 2)),
    "smooth": (lambda: field("gaussian"), 3, of_kernel(lambda h: np.exp(-(h**2)), 3)),
    "waves": (lambda: tr.Process(pierson_moskowitz, np.arange(0, 60, 0.25)), 2, of_waves(2)),
    "uneven": (lambda: tr.Process(pierson_moskowitz, UNEVEN), 2, of_waves(2)),
}


def four_deviations(name):
    build, order, variance = CASES[name]
    return tr.Problem(lambda x: 4 - x.diff(n=order)[:, 50] / variance**0.5, {"x": build()})


@pytest.mark.parametrize("name", CASES)
def test_a_difference_of_neighbours_has_its_whole_variance(name):
    assert tr.estimate(four_deviations(name), "form", seed=0).beta == pytest.approx(4, abs=0.005)


@pytest.mark.parametrize("name", ["slope", "waves"])
def test_the_default_method_gives_its_probability(name):
    assert_covers(tr.estimate(four_deviations(name), seed=0), stats.norm.sf(4), factor=1.3)


def test_the_route_for_expensive_models_gives_the_waves_probability():
    problem = four_deviations("waves")
    problem.expensive = True
    result = tr.estimate(problem, seed=0)
    assert_covers(result, stats.norm.sf(4), factor=1.3)
    assert (result.status, result.warnings) == ("converged", [])


def test_only_modes_that_are_rounding_error_are_left_out():
    assert field("matern").dim == 100
    assert field("gaussian").dim < 25
    assert tr.Field(UNIT, [0, 0, 1], length=1).dim == 2


def test_each_coordinate_has_its_share_of_the_variance():
    inputs = {"a": UNIT, "pair": tr.Field(UNIT, [0, math.log(2)], length=1)}
    shares = tr.Problem(lambda a, pair: a, inputs).inputs.variance_shares
    assert shares.tolist() == pytest.approx([1, 1, (1 - 0.5) / 2])


def test_rounded_values_of_a_smooth_field_have_modest_coefficients():
    smooth = field("gaussian")
    values = smooth.values(torch.ones(1, smooth.dim, dtype=torch.float64)).round(decimals=5)
    coefficients = smooth.coefficients(values)
    assert coefficients.abs().max() < 2
    assert smooth.values(coefficients) == pytest.approx(values, abs=1e-4)


def storm(t):
    return (t / 10).clip(max=1) ** 2 * np.exp(-0.15 * (t - 20).clip(0))


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize(
    "build",
    [
        lambda: tr.Process(pierson_moskowitz, np.arange(0, 60, 0.25), storm),
        lambda: tr.Process(lambda w: 1e6 * np.exp(-2 * (w - 5) ** 2), np.arange(0, 30, 0.1), storm),
        lambda: tr.Field(UNIT, range(200), length=300, kernel="matern"),
        lambda: tr.Field(tr.LogNormal(mean=1, cov=0.3), range(100), length=30, kernel="gaussian"),
    ],
    ids=["a storm", "a narrow band", "a long field", "a smooth field"],
)
def test_earlier_runs_of_a_field_or_a_process_are_known_as_its_own(generator, build, digits):
    problem = tr.Problem(lambda x: x[:, 0], {"x": build()})
    table = Table(problem)
    rows = table.at(draws.normal(generator, 50, problem.dim))
    written = tensor([[float(f"{value:.{digits}g}") for value in row] for row in rows.tolist()])
    assert table.to_standard(written)[1].all()
    # A lone spike as high as the spread is beyond each of them.
    written[:, 0] += rows.std(0).max()
    assert not table.to_standard(written)[1].any()
