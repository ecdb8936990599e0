import math

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_covers, assert_mean, half_space
from torchrel.numerics import draws
from torchrel.sampling.smoothing import next_width

LOGGED = {
    "ice": {"width", "em_log_likelihood", "effective_size"},
    "ce": {"threshold", "em_log_likelihood", "effective_size"},
    "sis": {"width", "acceptance"},
}


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_next_width_gives_the_weights_their_spread(generator, scale):
    g = scale * (3 - draws.normal(generator, 2000))
    weights = stats.norm.cdf(-g / next_width(g, torch.zeros_like(g), math.inf, 1.5))
    assert weights.std() / weights.mean() == pytest.approx(1.5, rel=0.01)


@pytest.mark.parametrize("method", LOGGED)
def test_a_rare_plane_in_many_dimensions(method):
    result = tr.estimate(half_space(5.0, dim=40), method, seed=0)
    assert result.status == "converged"
    assert_covers(result, stats.norm.sf(5))
    assert LOGGED[method] <= {name for step in result.history for name in step.metrics}


@pytest.mark.parametrize("method", LOGGED)
def test_the_mean_is_right_on_a_stepped_margin(method):
    problem = tr.Problem(lambda u: (2 * (3.5 - u[:, 0])).ceil(), 1)
    runs = [tr.estimate(problem, method, seed=seed) for seed in range(8)]
    assert_mean([result.pf for result in runs], stats.norm.sf(3.5))


@pytest.mark.parametrize("method", LOGGED)
def test_the_level_limit_is_not_reached_in_silence(method):
    result = tr.estimate(half_space(6.0), method, max_levels=1, seed=0)
    assert result.status != "converged"
    assert result.warnings


def test_sis_gives_up_in_a_trap_long_before_its_level_limit():
    result = tr.estimate(tr.Problem(lambda u: 1 + (u - 2).square().sum(1), 2), "sis", seed=0)
    assert result.status == "no_failure_found"
    assert len(result.history) < 10


def test_ice_finds_the_mode_that_the_slope_points_away_from():
    benchmark = tr.benchmarks.get("piecewise_linear")
    assert_covers(tr.estimate(benchmark.problem, "ice", seed=0), benchmark.reference)


def test_a_tight_target_is_met_by_pooling_levels():
    result = tr.estimate(half_space(), "ice", target_cov=0.01, seed=0)
    assert result.cov <= 0.01
    assert_covers(result, stats.norm.sf(3.5))


@pytest.mark.parametrize("method", ["ce", "ice"])
def test_a_gaussian_density_does_not_narrow_until_pf_reads_low(method):
    plane = tr.Problem(lambda u: 4 - u.sum(1) / 60**0.5, 60)
    result = tr.estimate(plane, method, density="gaussian", seed=0)
    assert result.status == "converged"
    assert result.pf == pytest.approx(stats.norm.sf(4), rel=3.5 * result.cov)
