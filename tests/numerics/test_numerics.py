import math

import mpmath
import pytest
import torch
from scipy import stats

from tests.support import assert_mean, tensor
from torchrel.numerics import clusters, draws, special, weights
from torchrel.numerics.extrapolation import Support, extrapolate
from torchrel.numerics.regression import rank_scores, slopes


@pytest.mark.parametrize("dim", [1, 2, 3, 10, 100, 301, 302, 1000, 10_000])
@pytest.mark.parametrize("kappa", [0, 1e-8, 0.5, 5, 30, 150, 1000, 1e6])
def test_log_bessel_ratio(dim, kappa):
    order = mpmath.mpf(dim) / 2 - 1
    if kappa < 1e5:
        series = mpmath.hyp0f1(order + 1, mpmath.mpf(kappa) ** 2 / 4)
        truth = mpmath.log(series) - order * mpmath.log(2) - mpmath.loggamma(order + 1)
    else:
        truth = mpmath.log(mpmath.besseli(order, kappa, maxprec=10**5)) - order * mpmath.log(kappa)
    assert special.log_bessel_ratio(dim / 2 - 1, kappa) == pytest.approx(float(truth), 1e-11, 1e-9)


@pytest.mark.parametrize("u", [-30, -12, -8, -1, 0.5, 8, 12, 30])
def test_normal_tails(u):
    assert special.ndtr(tensor(u)).item() == pytest.approx(float(mpmath.ncdf(u)), 1e-12, 0)
    assert special.ndtri_exp(tensor(stats.norm.logcdf(u))).item() == pytest.approx(u, 1e-12)


def test_chi_tail():
    assert special.chi_sf(tensor(12.0), 5).item() == pytest.approx(stats.chi.sf(12, 5), 1e-12, 0)
    assert special.chi_isf(tensor(1e-20), 5).item() == pytest.approx(stats.chi.isf(1e-20, 5))


@pytest.mark.parametrize("n", [500, 50_000])
def test_normal_draws(generator, n):
    assert stats.kstest(draws.normal(generator, n), "norm").pvalue > 1e-4


def test_resampling_keeps_each_share_to_within_one(generator):
    counts = draws.resample(generator, tensor([0.5, 0, 0.123, 0.377]), 100).bincount()
    assert (counts - tensor([50, 0, 12.3, 37.7])).abs().max() < 1
    assert_mean(draws.choice(generator, tensor([1, 0, 3]), 4000), 1.5)


def test_weight_statistics():
    values = tensor([0, 1, 2, 5]) * 1e-200
    mean, cov = weights.mean_and_cov(values.log())
    assert mean == pytest.approx(2e-200, 1e-12, 0)
    assert cov == pytest.approx(stats.sem([0, 1, 2, 5]) / 2)
    assert weights.effective_size(values.log()) == pytest.approx(64 / 30)


@pytest.mark.parametrize("n", [5, 50])
def test_ridge_slopes_match_scikit_learn(generator, n):
    from sklearn.linear_model import Ridge

    x, y = draws.normal(generator, n, 10), draws.normal(generator, n, 2)
    assert slopes(x, y, 0.3).numpy() == pytest.approx(Ridge(0.3).fit(x, y).coef_.T)


def test_rank_scores_keep_ties_and_tame_infinities():
    scores = rank_scores(tensor([math.inf, 1, 1, -3]))
    assert scores.numpy() == pytest.approx(stats.norm.ppf([7 / 8, 1 / 2, 1 / 2, 1 / 8]))


@pytest.mark.parametrize("dim", [3, 100])
@pytest.mark.parametrize("groups", [1, 3])
def test_points_group_by_direction(generator, dim, groups):
    truth = torch.arange(1500) % groups
    x = draws.normal(generator, 1500, dim)[draws.permutation(generator, 1500)]
    x[torch.arange(1500), truth] = 4.2
    labels = clusters.group_by_direction(x, torch.ones(1500, dtype=x.dtype))
    assert len(labels.unique()) == groups
    assert len((labels * groups + truth).unique()) <= groups + 1


def test_one_noisy_step_does_not_leave_a_single_extrapolation():
    """The supports of two planes, at 3.9 and 4.3. Each is within its error of the truth."""
    lam = [0.35, 0.408, 0.489, 0.547, 0.646, 0.702, 0.757, 0.802]
    pf = [0.1458, 0.09583, 0.04093, 0.02895, 0.009783, 0.005055, 0.002303, 0.00108]
    cov = [0.1105, 0.1402, 0.173, 0.182, 0.2318, 0.2488, 0.2848, 0.2946]
    ensemble = extrapolate([Support(*row) for row in zip(lam, pf, cov, strict=True)])
    low, high = ensemble.bounds
    assert low < 5.66e-5 < high
    assert ensemble.pf > 5.66e-5 / 2
