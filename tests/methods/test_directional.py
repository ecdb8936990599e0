"""Rays, the search for their roots, and the two methods that are built on them."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_covers, assert_mean, half_space, tensor
from torchrel.sampling.ray_search import RaySearch
from torchrel.sampling.rays import Profile, Rays, chi_density, chi_mass


def shells(u):
    """It fails at radii below 1, and between 2.5 and 4."""
    r = u.norm(dim=1)
    return (r - 1) * (r - 2.5) * (r - 4)


def shells_pf(dim):
    return stats.chi.cdf([1, 2.5, 4], dim) @ [1, -1, 1]


def searched(margin):
    search = RaySearch(margin, torch.eye(2, dtype=torch.float64), 0.0, 7.0)
    known = search.start(margin(tensor([[0, 0]])))
    return search.finish(search.extend(known, tensor([[3.1, 7]] * 2)))


@pytest.mark.parametrize(
    ("dim", "start", "end"), [(1, 0, 1), (2, 12, 13), (100, 1, 2), (3, 30, 99)]
)
def test_chi_probabilities_keep_their_digits_in_both_tails(dim, start, end):
    chi = stats.chi(dim)
    truth = chi.cdf(end) - chi.cdf(start) if end < 3 else chi.sf(start) - chi.sf(end)
    np.testing.assert_allclose(chi_mass(tensor([start]), tensor([end]), dim), truth, rtol=1e-9)
    np.testing.assert_allclose(chi_density(tensor([start]), dim), chi.pdf(start), rtol=1e-9)


def test_stretches_follow_the_signs():
    g = tensor([[1, 1, 1, 1], [-1, 1, 1, -3], [1, -1, -math.inf, 1], [0, 0, 0, 0]])
    ray, start, end = Profile(torch.arange(4), tensor([[0, 1, 2, 3]] * 4), g).stretches()
    assert ray.tolist() == [1, 1, 2, 3]
    assert start.tolist() == [0, 2.25, 0.5, 0]
    assert end.tolist() == [0.5, math.inf, 2.5, math.inf]


def test_samples_follow_the_magnified_inputs_along_a_stretch():
    rays = Rays(tensor([[0, 0, 1]]), torch.tensor([0]), tensor([9]), tensor([11]))
    u = rays.sample(torch.zeros(2000, dtype=torch.long), torch.Generator().manual_seed(0), 1.5)
    chi = stats.chi(3, scale=1.5)
    shares = (chi.sf(u[:, 2]) - chi.sf(11)) / (chi.sf(9) - chi.sf(11))
    assert stats.kstest(shares, "uniform").pvalue > 1e-4


def test_the_search_finds_three_roots_from_a_failing_origin():
    rays = searched(shells)
    np.testing.assert_allclose(rays.start, [0, 2.5] * 2, atol=0.02)
    np.testing.assert_allclose(rays.end, [1, 4] * 2, atol=0.02)


@pytest.mark.parametrize("failed", [-1.0, -math.inf])
def test_the_search_closes_in_on_a_jump(failed):
    rays = searched(lambda u: torch.ones(len(u)).double().masked_fill(u[:, 0] > 4.321, failed))
    assert rays.ray.tolist() == [0]
    assert float(rays.start) == pytest.approx(4.321, abs=0.01)


@pytest.mark.parametrize("method", ["ds", "sdis"])
def test_several_roots_and_a_failing_origin(method):
    assert_covers(tr.estimate(tr.Problem(shells, 3), method, seed=0), shells_pf(3))


def test_ds_is_right_where_its_search_misses_stretches():
    problem = tr.Problem(lambda u: (20 * u.norm(dim=1)).cos() + 0.5, 2)
    edges = (2 * np.pi * (np.arange(40)[:, None] + [1 / 3, 2 / 3])) / 20
    truth = np.diff(stats.chi.cdf(edges, 2)).sum()
    assert_covers(tr.estimate(problem, "ds", seed=0, target_cov=0.08), truth)


def test_sdis_warns_of_many_stretches():
    result = tr.estimate(tr.benchmarks.get("alternating").problem, "sdis", seed=0, level_size=50)
    assert "more than once" in result.warnings[0]


def test_the_first_stage_is_unbiased():
    # Unmagnified and in one dimension, the answer is the first stage's. 10 / N would be 5% high.
    runs = [
        tr.estimate(half_space(0.0, 1), "sdis", level_size=10, magnification=1, seed=seed)
        for seed in range(40)
    ]
    assert_mean([run.pf for run in runs], 0.5)
    draws_needed = np.array([9 / run.pf + 1 for run in runs])
    np.testing.assert_allclose(draws_needed, draws_needed.round())


def test_sdis_turns_to_subset_simulation_for_a_small_island():
    problem = tr.Problem(lambda u: (u - tensor([3, 0])).norm(dim=1) - 0.3, 2)
    assert_covers(tr.estimate(problem, "sdis", seed=0), stats.ncx2.cdf(0.09, 2, 9))


def test_sdis_steps_down_in_high_dimension_and_finds_both_modes():
    benchmark = tr.benchmarks.get("two_branch", 100)
    result = tr.estimate(benchmark.problem, "sdis", seed=0)
    spreads = [s.metrics["magnification"] for s in result.history if "magnification" in s.metrics]
    assert_covers(result, benchmark.reference, factor=4)  # its CoV is about 0.3
    assert len(spreads) > 2
    assert spreads == sorted(spreads, reverse=True)
    assert set(result.samples.u.sum(1).sign().tolist()) == {-1, 1}


def test_a_budget_that_ends_in_the_first_stage_still_gives_an_answer():
    result = tr.estimate(half_space(), "sdis", seed=0, max_calls=800)
    assert result.status == "budget_exhausted"
    assert_covers(result, stats.norm.sf(3.5), factor=4)  # its CoV is about 0.3


def test_magnification_is_checked():
    with pytest.raises(tr.InputError, match="at least 1"):
        tr.SequentialDirectionalSampling(magnification=0.5)


def test_standard_sdis_is_right_with_one_root_a_ray_and_warns_of_more():
    result = tr.estimate(half_space(4.0, 5), "sdis", variant="standard", level_size=600, seed=0)
    assert_covers(result, stats.norm.sf(4))
    assert not result.warnings
    ring = tr.Problem(lambda u: (u.norm(dim=1) - 4).abs() - 0.5, 2)
    assert "one root" in tr.estimate(ring, "sdis", variant="standard", seed=0).warnings[0]
