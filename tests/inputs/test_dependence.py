"""Fields, copulas, and correlations on the edge of what is possible."""

import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import special, stats

import torchrel as tr
from tests.support import assert_covers, tensor

UNIT = tr.Normal(mean=0, std=1)


def joined(family, names="ab", **settings):
    copulas = [tr.Copula(family, list(names), **settings)]
    return tr.Problem(
        lambda a, b, **_: 3 - a.minimum(b), dict.fromkeys(names, UNIT), copulas=copulas
    )


COPULAS = {
    "clayton": lambda p, q: (p**-2 + q**-2 - 1) ** -0.5,
    "gumbel": lambda p, q: mp.exp(-mp.sqrt(mp.log(p) ** 2 + mp.log(q) ** 2)),
    "frank": lambda p, q: -mp.log1p(mp.expm1(-2 * p) * mp.expm1(-2 * q) / mp.expm1(-2)) / 2,
}


@pytest.mark.parametrize("family", COPULAS)
@pytest.mark.parametrize("u", [(-8, -8), (8, 8), (-8, 8), (8, -8), (0.5, -1)])
def test_the_conditional_distribution_in_every_corner(family, u):
    problem = joined(family, theta=2)
    x = problem.to_physical(tensor([u]))
    with mp.workdps(80):
        p, q = map(mp.ncdf, x[0].tolist())
        below = mp.diff(lambda first: COPULAS[family](first, q), p, h=mp.mpf(10) ** -40)
        tail = float(below if u[1] < 0 else 1 - below)
    assert tail == pytest.approx(special.ndtr(-abs(u[1])), rel=1e-6, abs=0)
    assert problem.to_standard(x)[0].tolist() == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize("u", [(-8, -8), (8, 8), (-8, 8), (0.5, -1)])
def test_students_conditional_distribution(u):
    z = joined("student", theta=0.6, df=4).to_physical(tensor([u]))[0].numpy()
    a, b = np.sign(z) * stats.t(4).isf(special.ndtr(-abs(z)))
    score = (b - 0.6 * a) / math.sqrt((4 + a * a) * 0.64 / 5)
    assert stats.t(5).sf(abs(score)) == pytest.approx(special.ndtr(-abs(u[1])), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("family", "names", "settings"),
    [
        ("clayton", "abc", {"tau": 0.5}),
        ("gumbel", "abc", {"tau": 0.5, "rotation": 180}),
        ("gumbel", "ab", {"tau": -0.5, "rotation": 90}),
        ("frank", "ab", {"tau": -0.3}),
        ("student", "abc", {"tau": 0.4, "df": 3}),
    ],
)
def test_kendalls_tau(family, names, settings):
    u = torch.from_numpy(np.random.default_rng(0).normal(size=(4000, len(names))))
    x = joined(family, names, **settings).to_physical(u)
    error = math.sqrt(4 / (9 * len(u)))
    assert stats.kendalltau(x[:, 0], x[:, -1])[0] == pytest.approx(settings["tau"], abs=4 * error)
    assert stats.kstest(x[:, -1], "norm").pvalue > 1e-4


def test_tail_dependence_reaches_pf():
    p = stats.norm.cdf(3)
    assert_covers(
        tr.estimate(joined("gumbel", tau=0.5), "nis", seed=0), 1 - 2 * p + p ** math.sqrt(2)
    )


@pytest.mark.parametrize(
    ("kernel", "correlation"),
    [
        ("exponential", lambda h: np.exp(-h)),
        ("gaussian", lambda h: np.exp(-(h**2))),
        ("matern", lambda h: (1 + 3**0.5 * h) * np.exp(-(3**0.5) * h)),
    ],
)
def test_a_field_has_its_kernel(kernel, correlation):
    points = np.random.default_rng(0).uniform(size=(30, 2))
    field = tr.Field(UNIT, points, length=[2, 0.5], kernel=kernel)
    modes = field.values(torch.eye(field.dim, dtype=torch.float64)).numpy()
    h = np.linalg.norm((points[:, None] - points) / [2, 0.5], axis=2)
    assert modes.T @ modes == pytest.approx(correlation(h), abs=1e-9)


def test_a_smooth_field_takes_few_dimensions_and_keeps_its_marginal():
    marginal = tr.LogNormal(log_mean=0, log_std=0.3)
    field = tr.Field(marginal, np.linspace(0, 1, 200), length=0.5, kernel="gaussian")
    problem = tr.Problem(lambda k: k[:, 70] - math.exp(-0.3 * 8), {"k": field})
    assert problem.dim < 15  # its eigenvalues fall factorially, and are soon rounding error
    assert tr.estimate(problem, "form", seed=0).beta == pytest.approx(8, abs=1e-3)


def test_a_correlation_that_is_singular_within_rounding():
    x = 25.0 * np.arange(14)
    matrix = np.exp(-(((x[:, None] - x) / 200) ** 2))
    root = tr.Problem(lambda u: u[:, 0], [UNIT] * 14, correlation=matrix).to_physical(
        torch.eye(14, dtype=torch.float64)
    )
    assert (root.T @ root).numpy() == pytest.approx(matrix, abs=1e-6)


def test_a_correlation_of_one():
    problem = tr.Problem(
        lambda a, b: 6 - a - b, {"a": UNIT, "b": UNIT}, correlation={("a", "b"): 1}
    )
    assert_covers(tr.estimate(problem, seed=0), stats.norm.sf(3))
