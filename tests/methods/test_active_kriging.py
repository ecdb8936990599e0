"""AK-MCS and eAK-MCS, and the surrogate that they refine."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import PROBE, assert_covers, half_space
from torchrel.models.surrogates.margin import MarginSurrogate
from torchrel.numerics import draws


def points(n, dim, seed=0):
    return 2 * draws.normal(torch.Generator().manual_seed(seed), n, dim)


def test_the_surrogate_compresses_wild_margins():
    u, new = points(40, 2), points(500, 2, seed=1)
    surrogate = MarginSurrogate().fit(u, (4 * (1 - u[:, 0])).sinh())
    assert ((surrogate(new) > 0) == (new[:, 0] < 1)).double().mean() > 0.98
    np.testing.assert_allclose(surrogate(u), (4 * (1 - u[:, 0])).sinh(), rtol=0.01)


def test_the_surrogate_turns_its_axes_along_a_ridge():
    u = points(60, 4)
    surrogate = MarginSurrogate().fit(u, (u.sum(1) / 2).sin() + u.sum(1) / 2)
    shortest = surrogate.axes[:, surrogate.kriging.length_scales.argmin()]
    np.testing.assert_allclose(shortest.abs(), 0.5, atol=0.05)


@pytest.mark.parametrize("finite", [0, 1, 20])
def test_infinite_margins_keep_their_signs(finite):
    u = points(30, 2)
    g = 1 - u[:, 0]
    g[finite:] *= math.inf
    assert MarginSurrogate().fit(u, g)(u).sign().equal(g.sign())


def test_two_modes_at_one_in_two_hundred_million():
    benchmark = tr.benchmarks.get("four_branch_rare")
    result = tr.estimate(benchmark.problem, "eakmcs", seed=0)
    low, high = result.details["bounds"]
    assert_covers(result, benchmark.reference)
    assert (result.status, len(result.modes)) == ("converged", 2)
    assert result.n_calls < 100
    assert result.interval()[0] < low <= result.pf <= high < result.interval()[1]
    assert (result.model(result.samples.u) <= 0).all()


def test_one_point_at_a_time():
    result = tr.estimate(half_space(6.0), "eakmcs", seed=0, batch_size=1)
    assert_covers(result, stats.norm.sf(6))
    assert result.status == "converged"
    assert result.n_calls == 9 + result.n_rounds


def test_probes_find_a_mode_that_the_slope_points_away_from():
    # Away from its steep side, this margin is a plane that the first points fit exactly.
    problem = tr.Problem(lambda u: (4 - u[:, 0]).minimum(100 * (4 + u[:, 0])), 1)
    assert_covers(tr.estimate(problem, "eakmcs", seed=0), 2 * stats.norm.sf(4))


def test_an_unfinished_surrogate_widens_the_interval_and_warns():
    benchmark = tr.benchmarks.get("wavy_circle")
    result = tr.estimate(benchmark.problem, "eakmcs", seed=0, max_points=40)
    assert (result.status, result.n_calls) == ("not_converged", 40 + PROBE)
    assert "max_points" in result.warnings[0]
    assert result.cov > 5 * result.details["integration_cov"]


def test_akmcs_names_eakmcs_when_failure_is_too_rare():
    result = tr.estimate(half_space(6.0, 1), "akmcs", seed=0, batch_size=20)
    assert result.status != "converged"
    assert "eakmcs" in result.warnings[0]


@pytest.mark.parametrize("method", ["akmcs", "eakmcs"])
def test_too_many_dimensions_are_refused(method):
    with pytest.raises(tr.InputError, match="at most 20 dimensions"):
        tr.estimate(half_space(dim=100), method)


def test_bounded_inputs_are_modelled_on_their_own_scale(tmp_path):
    inputs = dict.fromkeys("abc", tr.Uniform(low=0, high=1)) | {"d": tr.Normal(mean=0, std=1)}
    result = tr.estimate(tr.Problem(lambda a, b, c, d: a + b + c - 0.02, inputs), "eakmcs", seed=0)
    assert_covers(result, 0.02**3 / 6)
    assert result.model.squashed.tolist() == [True, True, True, False]
    result.save(tmp_path)
    assert tr.Result.load(tmp_path).model(result.samples.u).equal(result.model(result.samples.u))


def test_the_surrogate_is_unsure_where_it_contradicts_its_points():
    u = points(40, 2)
    u[20:, 0] *= 1e-7
    u[20:, 1] = 0
    mean, std = MarginSurrogate().fit(u, u[:, 0].sign()).predict(u)
    wrong = mean.sign() != u[:, 0].sign()
    assert wrong.any()
    assert (mean.abs() <= std)[wrong].all()


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_margins_unit_does_not_matter(unit):
    u = points(20, 2)
    np.testing.assert_allclose(MarginSurrogate().fit(u, unit * u[:, 0])(u), unit * u[:, 0], 1e-3)


def test_the_fast_rule_stops_sooner():
    problem = tr.Problem(lambda u: 3 - u.amax(1), 2)
    fast, basic = (
        tr.estimate(problem, "eakmcs", seed=0, stopping=rule, tolerance=0.02, target_cov=0.1)
        for rule in ("fast", "basic")
    )
    assert_covers(fast, 2 * stats.norm.sf(3))
    assert fast.n_calls < basic.n_calls


def test_the_conservative_rule_leaves_room_for_the_integration():
    result = tr.estimate(half_space(), "eakmcs", seed=0, stopping="conservative", target_cov=0.1)
    assert result.status == "converged"
    assert result.details["integration_cov"] <= 0.05 / 8
