"""Niching decomposition and niching subset simulation."""

import math

import pytest
import torch
from scipy import stats
from sklearn.neighbors import KNeighborsClassifier

import torchrel as tr
from tests.support import assert_covers, assert_mean, half_space, tensor
from torchrel.estimators.branches import Leaf, summed
from torchrel.sampling.levels import Level
from torchrel.sampling.points import Points


def solved(name, method, dim=None, **options):
    benchmark = tr.benchmarks.get(name, dim)
    result = tr.estimate(benchmark.problem, method, **{"seed": 0} | options)
    assert_covers(result, benchmark.reference)
    return result


def test_the_errors_of_branches_add_as_their_ancestors_are_shared(generator):
    u = torch.randn(1000, 1, generator=generator, dtype=torch.float64)
    level = Level.first(Points(u, 1 - u[:, 0]))
    half = level.points.failed.double() / 2
    shared = summed([Leaf(level, half), Leaf(level, half)], converged=True)
    apart = summed([Leaf(level, half), Leaf(level, half, offset=1000)], converged=True)
    assert shared.cov == pytest.approx(math.sqrt((1 - shared.pf) / shared.pf / 1000))
    assert apart.cov == pytest.approx(shared.cov / math.sqrt(2))


@pytest.mark.parametrize("dim", [2, 50])
def test_the_bound_of_a_half_space_is_near_its_probability(dim):
    run = tr.Run(half_space(4.0, dim), "test", seed=0, device=torch.device("cpu"))
    (bound,) = tr.NichingInitialSampling()(run).bounds
    assert stats.norm.isf(bound) == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize(
    ("method", "dim"), [("ndsus", 2), ("ndsus", 100), ("nsus", 2), ("nsus", 100)]
)
def test_both_modes_of_piecewise_linear(method, dim):
    result = solved("piecewise_linear", method, dim)
    assert len(result.modes) == 2
    assert result.modes[0].share > 0.95


@pytest.mark.parametrize("name", ["black_swan", "vehicle"])
def test_smoothing_leads_the_levels_past_a_trap(name):
    assert solved(name, "ndsus").details["parts"][0]["smoothings"] > 0


@pytest.mark.parametrize("method", ["ndsus", "nsus"])
def test_unbiased_with_an_honest_cov_where_modes_overlap(method):
    problem = tr.Problem(lambda u: 2.8 - u.amax(1), 2)
    results = [tr.estimate(problem, method, seed=seed, level_size=20_000) for seed in range(10)]
    truth = 1 - stats.norm.cdf(2.8) ** 2
    assert_mean([result.pf for result in results], truth, within=0.1)
    scores = tensor([math.log(result.pf / truth) / result.cov for result in results])
    low, high = stats.chi2.interval(0.9999, len(scores))
    assert low < scores.square().sum() < high


def test_a_mode_that_the_levels_do_not_reach_is_named():
    problem = tr.Problem(lambda load: 5 - load, {"load": tr.Normal(mean=0, std=1)})
    result = tr.estimate(problem, "ndsus", seed=0, max_levels=1)
    assert result.status == "not_converged"
    assert "not reached a known failure mode, near load = 5" in result.warnings[0]


def test_a_fragmented_region_falls_back_to_subset_simulation():
    assert "subset simulation ran" in solved("log_sum", "ndsus", 10).details["note"]


def test_the_fall_back_warns_of_a_mode_that_it_misses():
    class Fragmenting(tr.NichingInitialSampling):
        def forward(self, run):
            niches = super().forward(run)
            niches.fragmented = True
            return niches

    problem = tr.Problem(lambda u: (6 - u[:, 0]).where(u[:, 1] < 4.5, -1.0), 2)
    result = tr.estimate(problem, "ndsus", seed=0, search=Fragmenting())
    assert result.pf < stats.norm.sf(4.5) / 10
    assert result.status == "not_converged"
    assert "known failure mode" in result.warnings[-1]


def test_a_spent_budget_leaves_a_rough_bound():
    result = tr.estimate(half_space(4.0), "ndsus", seed=0, max_calls=4000)
    assert result.beta == pytest.approx(4, abs=0.5)
    assert "rough upper bound" in result.warnings[1]


def test_any_classifier_can_partition_and_is_left_unfitted():
    classifier = KNeighborsClassifier(1)
    result = solved("four_branch", "nsus", classifier=classifier, level_size=500)
    assert len(result.details["branches"]) > 1
    assert not hasattr(classifier, "classes_")


def test_with_one_branch_it_is_subset_simulation():
    nsus = tr.estimate(half_space(), "nsus", seed=0, max_branches=1)
    subset = tr.estimate(half_space(), "subset", seed=0)
    assert (nsus.pf, nsus.cov) == pytest.approx((subset.pf, subset.cov))
