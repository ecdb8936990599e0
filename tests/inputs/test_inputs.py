"""Rank correlation, vectors and hierarchical models."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_covers, assert_mean, tensor
from torchrel.numerics import draws

STANDARD = tr.Normal(mean=0, std=1)
SKEWED = tr.LogNormal(log_mean=0, log_std=0.5)


def test_spearman_gives_the_stated_rank_correlation(generator):
    marginals = [SKEWED, stats.cauchy()]
    problem = tr.Problem(min, marginals, correlation=tr.Spearman({(0, 1): -0.6}))
    x = problem.to_physical(draws.normal(generator, 400_000, 2)).numpy()
    ranks = stats.lognorm.cdf(x[:, 0], 0.5) - 0.5, stats.cauchy.cdf(x[:, 1]) - 0.5
    assert_mean(12 * ranks[0] * ranks[1], -0.6)


@pytest.mark.parametrize(
    ("call", "shape"), [("torch", (3, 4)), ("numpy", (3, 4)), ("scalar", (4,))]
)
def test_a_vector_is_one_argument(call, shape):
    def model(a, load, c):
        assert load.shape == shape
        return a + load[..., 3] * c

    inputs = {"a": STANDARD, "load": tr.Vector(tr.Normal(mean=10, std=2), 4), "c": 3}
    problem = tr.Problem(model, inputs, call=call, on_error="raise")
    run = tr.Run(problem, "test", seed=0, device=torch.device("cpu"))
    assert run.evaluate(tensor([[1, 0, 0, 0, 1]] * 3)).tolist() == [37] * 3
    assert problem.inputs.names == ["a", "load[0]", "load[1]", "load[2]", "load[3]"]


def test_a_correlated_field_beside_correlated_scalars(generator):
    field = tr.Vector(SKEWED, 30, correlation_length=4)
    inputs = {"a": STANDARD, "field": field, "b": STANDARD}
    problem = tr.Problem(lambda a, field, b: a, inputs, correlation=[[1, 0.5], [0.5, 1]])
    u = draws.normal(generator, 50_000, 32)
    x = problem.to_physical(u)
    z = (x - x.mean(0)) / x.std(0)
    for i, j, rho in [(0, 31, 0.5), (0, 1, 0), (1, 2, math.exp(-0.25)), (20, 28, math.exp(-2))]:
        assert_mean(z[:, i] * z[:, j], rho)
    assert torch.allclose(problem.to_standard(x), u)


def test_a_rare_event_of_a_load_history():
    history = tr.Vector(STANDARD, 20, correlation=0.5 + 0.5 * np.eye(20))
    problem = tr.Problem(lambda load: 50 - load.sum(1), {"load": history})
    assert_covers(tr.estimate(problem, "subset", seed=0), stats.norm.sf(50 / math.sqrt(210)))


def batches():
    mean = pyro.sample("mean", dist.Normal(10.0, 3.0))
    with pyro.plate("bars", 4):
        pyro.sample("strength", dist.Normal(mean, 4.0))
    pyro.deterministic("twice", 2 * mean)


def test_a_hierarchy_gives_the_closed_form_and_touches_no_global_state():
    before = torch.get_rng_state()
    problem = tr.Problem(lambda strength: strength.mean(1) + 2, tr.Hierarchical(batches))
    with torch.device("meta"):
        result = tr.estimate(problem, "subset", seed=0, device="cpu")
    assert_covers(result, stats.norm.cdf(-12 / math.sqrt(13)))
    assert (result.names[:2], result.dependent) == (["mean", "strength[0]"], True)
    assert torch.get_rng_state().equal(before)


def test_sites_keep_their_far_tails():
    def model():
        rate = pyro.sample("rate", dist.Gamma(3.0, 2.0))
        pyro.sample("wait", dist.Exponential(rate))
        pyro.sample("peak", dist.Gumbel(rate, 2.0))
        pyro.sample("size", dist.LogNormal(rate, 0.5))

    hierarchy, u = tr.Hierarchical(model), tensor([[9, 10, 9, -9], [-9, -10, -5, 9]])
    x = hierarchy.to_physical(u)
    rate, tail = stats.gamma.isf(stats.norm.sf(9), 3, scale=0.5), stats.norm.sf([10, 9])
    expected = [rate, -math.log(tail[0]) / rate, rate - 2 * math.log(tail[1]), math.exp(rate - 4.5)]
    assert x[0].tolist() == pytest.approx(expected, 1e-9)
    assert torch.allclose(hierarchy.to_standard(x), u)


def test_a_scale_stays_valid_at_any_point():
    def model():
        pyro.sample("x", dist.Normal(0.0, pyro.sample("scale", dist.HalfNormal(1.0))))

    x = tr.Hierarchical(model).to_physical(tensor([[-9, 1], [-50, 1], [50, 1]]))
    assert ((x > 0) & x.isfinite()).all()


def test_discrete_and_multivariate_sites(generator):
    def model():
        grade = pyro.sample("grade", dist.Categorical(tensor([0.2, 0.5, 0.3])))
        pyro.sample("count", dist.Poisson(tensor([1.0, 2.0, 5.0])[grade]))
        pyro.sample("pair", dist.MultivariateNormal(tensor([0, 0]), tensor([[1, 0.6], [0.6, 4]])))
        pyro.sample("grid", dist.Uniform(0.0, 2.0).expand([2, 3]).to_event(2))

    problem = tr.Problem(lambda grid: grid[:, 1, 2], tr.Hierarchical(model))
    x = problem.to_physical(draws.normal(generator, 20_000, 10))
    assert_mean(x[:, 0] == 2, 0.3)
    assert_mean(x[:, 1], 2.7)
    assert_mean(x[:, 2] * x[:, 3], 0.6)
    assert problem.invoke(x).equal(x[:, problem.inputs.names.index("grid[1, 2]")])
    assert torch.allclose(problem.to_physical(problem.to_standard(x[:50])), x[:50])


@pytest.mark.parametrize("centre", [lambda a: a.sum(), lambda a: a[0] + a[1] if a[0] < 99 else 0])
def test_a_model_written_for_one_point_is_still_right(centre):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("b", dist.Normal(centre(a), 1.0))

    x = tr.Hierarchical(model).to_physical(tensor([[1, 2, 4], [0, -1, 3]]))
    assert x[:, 2].tolist() == [7, 2]


def branching():
    if pyro.sample("a", dist.Normal(0.0, 1.0)) > 0:
        pyro.sample("b", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: pyro.sample("mix", dist.Dirichlet(torch.ones(3))), r"'mix' \(Dirichlet\)"),
        (lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=tensor(1)), "'y' is observed"),
        (branching, "'b' comes, goes"),
        (lambda: None, "no random input"),
        (lambda: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_site_that_cannot_be_transformed_is_refused_by_name(model, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Problem(lambda **sites: 0, tr.Hierarchical(model))


@pytest.mark.parametrize(
    "build",
    [
        lambda: tr.Problem(min, 10**12),
        lambda: tr.Vector(STANDARD, 10**12),
        lambda: tr.Vector(STANDARD, 50_000, correlation_length=3),
        lambda: tr.estimate(tr.Problem(min, 2), "subset", level_size=1e12),
    ],
)
def test_absurd_sizes_are_refused(build):
    with pytest.raises(tr.InputError, match="over the limit"):
        build()
