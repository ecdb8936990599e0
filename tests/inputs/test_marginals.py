import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td

import torchrel as tr
from tests.support import tensor
from torchrel.inputs.marginals.adapters import as_marginal
from torchrel.numerics import draws

UNBOUNDED = [
    (tr.Normal(mean=3.3, std=2), stats.norm(3.3, 2)),
    (tr.LogNormal(log_mean=1, log_std=0.4), stats.lognorm(0.4, scale=math.e)),
    (tr.LogNormal(log_mean=1, log_std=0.4, shift=-2), stats.lognorm(0.4, -2, math.e)),
    (tr.Gumbel(loc=1, scale=2), stats.gumbel_r(1, 2)),
    (tr.GumbelMin(loc=1, scale=2), stats.gumbel_l(1, 2)),
    (tr.Weibull(shape=1.5, scale=2), stats.weibull_min(1.5, scale=2)),
    (tr.Frechet(shape=4, scale=2), stats.invweibull(4, scale=2)),
    (tr.Exponential(rate=2), stats.expon(scale=0.5)),
    (tr.Gamma(shape=3, rate=2), stats.gamma(3, scale=0.5)),
]
BOUNDED = [
    (tr.Uniform(low=-1, high=3), stats.uniform(-1, 4)),
    (tr.Beta(alpha=2, beta=3, low=1, high=5), stats.beta(2, 3, 1, 4)),
    (tr.TruncatedNormal(loc=1, scale=2, low=0, high=4), stats.truncnorm(-0.5, 1.5, 1, 2)),
]


def class_name(value):
    return type(value).__name__


def quantiles(truth, u):
    return np.where(u < 0, truth.ppf(stats.norm.cdf(u)), truth.isf(stats.norm.sf(u)))


@pytest.mark.parametrize(("marginal", "truth"), UNBOUNDED + BOUNDED, ids=class_name)
def test_transforms_match_scipy(marginal, truth):
    reach = 12 if (marginal, truth) in UNBOUNDED else 4
    u = np.linspace(-reach, reach, 49)
    x = marginal.from_normal(tensor(u))
    assert x.numpy() == pytest.approx(quantiles(truth, u), 1e-9, 0)
    assert marginal.to_normal(x).numpy() == pytest.approx(u, abs=1e-8)
    assert (marginal.mean, marginal.std) == pytest.approx((truth.mean(), truth.std()))


def test_a_normal_cut_on_one_side_keeps_its_other_tail():
    marginal = tr.TruncatedNormal(loc=0, scale=1, low=0)
    x = marginal.from_normal(tensor([12.0]))
    assert float(2 * mpmath.ncdf(-x.item()) / mpmath.ncdf(-12)) == pytest.approx(1)
    assert marginal.to_normal(x).item() == pytest.approx(12)


@pytest.mark.parametrize("marginal", [m for m, _ in UNBOUNDED + BOUNDED], ids=str)
def test_transforms_are_differentiable(marginal):
    u = tensor([-2.5, -0.3, 0.0, 0.7, 2.5]).requires_grad_()
    assert torch.autograd.gradcheck(marginal.from_normal, u)
    x = marginal.from_normal(u.detach()).requires_grad_()
    assert torch.autograd.gradcheck(marginal.to_normal, x, atol=1e-4)


@pytest.mark.parametrize("marginal", [m for m, _ in UNBOUNDED + BOUNDED], ids=str)
@given(mean=st.floats(1.8, 2.2), cov=st.floats(0.05, 0.3))
def test_moments_are_met(marginal, mean, cov):
    fitted = marginal.with_moments(mean, mean * cov)
    assert (fitted.mean, fitted.std) == pytest.approx((mean, mean * cov), 1e-5)
    assert type(fitted)(**fitted.parameters).mean == pytest.approx(mean, 1e-5)


@pytest.mark.parametrize(
    ("foreign", "truth"),
    [
        (stats.t(3), stats.t(3)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (td.Normal(1.0, 2.0), stats.norm(1, 2)),
        (td.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
        (td.Chi2(3.0), stats.chi2(3)),
        (td.Beta(2.0, 3.0), stats.beta(2, 3)),
        (td.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (td.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
        (
            td.TransformedDistribution(td.Gumbel(0.0, 1.0), td.AffineTransform(0, -2)),
            stats.gumbel_l(0, 2),
        ),
    ],
    ids=class_name,
)
def test_foreign_distributions_keep_their_tails(foreign, truth):
    u = np.linspace(-10, 10, 21)
    assert as_marginal(foreign).from_normal(tensor(u)).numpy() == pytest.approx(quantiles(truth, u))


@pytest.mark.parametrize(
    "truth",
    [stats.beta(0.3, 0.5), stats.gamma(0.2), stats.pareto(2.5), stats.cauchy(), stats.triang(0.25)],
    ids=lambda truth: truth.dist.name,
)
def test_a_scipy_marginal_keeps_ten_digits_whatever_its_batch_and_history(generator, truth):
    u = 2 * draws.normal(generator, 3000)
    x = as_marginal(truth).from_normal(u)
    assert x.numpy() == pytest.approx(quantiles(truth, u.numpy()), 5e-10, 0)
    assert (x[u.argsort()].diff() >= 0).all()
    other = as_marginal(truth)
    assert torch.cat([other.from_normal(one) for one in u[:20].split(1)]).equal(x[:20])
    assert other.from_normal(u.flip(0)).equal(x.flip(0))


def test_unlike_marginals_in_one_problem_are_as_they_are_alone(generator):
    marginals = [m.with_moments(2 + i / 10, 0.3) for i in range(5) for m, _ in UNBOUNDED + BOUNDED]
    problem = tr.Problem(min, marginals)
    u = draws.normal(generator, 50, len(marginals))
    alone = torch.stack([m.from_normal(z) for m, z in zip(marginals, u.T, strict=True)], 1)
    assert torch.allclose(problem.to_physical(u), alone, rtol=1e-14, atol=0)
    assert torch.allclose(problem.to_standard(alone), u)


def test_a_torch_distribution_with_only_a_cdf():
    class Logistic(td.Distribution):
        support = td.constraints.real

        def cdf(self, value):
            return value.sigmoid()

    u = np.linspace(-5, 5, 11)
    x = as_marginal(Logistic(validate_args=False)).from_normal(tensor(u))
    assert x.numpy() == pytest.approx(quantiles(stats.logistic, u), abs=1e-7)


@pytest.mark.parametrize("counts", [stats.poisson(3), td.Poisson(3.0)], ids=["scipy", "torch"])
def test_discrete_inputs(counts):
    edge = stats.norm.isf(stats.poisson.sf(11, 3))
    x = as_marginal(counts).from_normal(tensor([-20, edge - 1e-6, edge + 1e-6, 20]))
    assert x[:3].tolist() == [0, 11, 12]
    assert x[3].isfinite()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tr.Normal(mean=1), "one of std and cov"),
        (lambda: tr.Normal(mean=1, std=1, cov=1), "one of std and cov"),
        (lambda: tr.Normal(mean=0, cov=0.1), "Give std"),
        (lambda: tr.Normal(mean=1, std=-1), "greater than 0"),
        (lambda: tr.Normal(mean="1", std=1), "must be a number"),
        (lambda: tr.LogNormal(mean=-1, std=1), "must exceed the lower bound"),
        (lambda: tr.LogNormal(mean=1, log_std=1), "log_mean and log_std"),
        (lambda: tr.LogNormal(log_mean=300, log_std=30), "use mean and std"),
        (lambda: tr.Uniform(low=2, high=1), "less than high"),
        (lambda: tr.Beta(mean=0.5, std=0.6), "no such distribution"),
        (lambda: tr.TruncatedNormal(mean=1, std=2, low=0), "no such distribution"),
        (lambda: as_marginal(stats.gamma), "with its parameters"),
        (lambda: as_marginal(stats.norm(0, -1)), "valid number"),
        (lambda: as_marginal(td.Normal(torch.zeros(2), 1)), "several variables"),
        (lambda: as_marginal("normal"), "not a distribution"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(tr.InputError, match=message):
        make()
