import math

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import Counted, assert_covers, assert_mean, half_space, tensor
from torchrel.numerics import draws
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.guided import GuidedPCN, binding_directions
from torchrel.sampling.levels import Level, next_threshold, subset_levels
from torchrel.sampling.points import Points

KERNELS = [
    tr.PCN(0.5, adaptive=False),
    tr.PCN(),
    tr.ModifiedMetropolis(),
    GuidedPCN(torch.eye(3, 2, dtype=torch.float64)),
]


def beyond_two(u):
    return 2 - u[:, 0]


def exact_failures(generator, n, dim):
    u = draws.normal(generator, n, dim)
    u[:, 0] = tensor(stats.truncnorm.ppf(draws.uniform(generator, n), 2, math.inf))
    return Points.at(u, beyond_two)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_chains_keep_the_conditional_distribution(generator, kernel):
    seeds, model = exact_failures(generator, 3000, 3), Counted(beyond_two)
    chains = Walker(model, kernel, generator).run(seeds, below(0.0), 20)
    last = chains.states[-1].u
    assert stats.kstest(last[:, 0], stats.truncnorm(2, math.inf).cdf).pvalue > 1e-4
    assert stats.kstest(last[:, 2], "norm").pvalue > 1e-4
    assert (last != seeds.u).any(1).double().mean() > 0.95
    assert model.batches == 20
    assert chains.states.failed.all()
    assert not chains.proposals.failed.all()


def test_a_candidate_that_did_not_move_costs_no_call(generator):
    model = Counted(beyond_two)
    seeds = exact_failures(generator, 100, 1)
    chains = Walker(model, tr.ModifiedMetropolis(), generator).run(seeds, below(0.0), 1)
    assert model.points == (chains.proposals.u[0] != seeds.u).sum() < 100


def test_the_adaptive_kernel_finds_its_acceptance_rate(generator):
    walker, seeds = Walker(beyond_two, tr.PCN(1.0), generator), exact_failures(generator, 1000, 2)
    tuned = walker.run(seeds, below(0.0), 60)
    assert walker.run(seeds, below(0.0), 10, tuned.scale).acceptance == pytest.approx(
        0.44, abs=0.03
    )


def test_the_binding_direction_is_learnt(generator):
    proposals = Points.at(draws.normal(generator, 300, 50), beyond_two)
    assert binding_directions(proposals)[0, 0] > 0.99


@pytest.mark.parametrize(
    ("g", "count"), [(range(20), 2), ([1] * 5 + [2] * 15, 5), ([0] + [1] * 19, 1), ([3] * 20, None)]
)
def test_thresholds_allow_for_ties(g, count):
    threshold = next_threshold(tensor(list(g)), 0.1)
    assert count == (threshold if threshold is None else sum(value <= threshold for value in g))


def test_conditional_subset_simulation(generator):
    def estimate():
        walker = Walker(lambda u: 5 - u[:, 0] - 0 * u[:, 1], tr.PCN(), generator)
        first = Level.first(Points.at(exact_failures(generator, 500, 2).u, walker.margin))
        *_, last = subset_levels(first, walker, 0.1, 20, within=lambda p: p.u[:, 0] > 2)
        return last.to_failure().probability

    assert_mean([estimate() for _ in range(40)], stats.norm.sf(5) / stats.norm.sf(2))


@pytest.mark.parametrize("kernel", ["pcn", "metropolis"])
def test_subset_is_unbiased_and_its_intervals_hold(kernel):
    truth, runs = stats.norm.sf(3), 60
    problem = half_space(3, 10)
    results = [
        tr.estimate(problem, "subset", level_size=2000, kernel=kernel, seed=s) for s in range(runs)
    ]
    assert_mean([result.pf for result in results], truth, within=0.12)
    assert tr.benchmarks.score(results, truth).coverage > 0.95 - 4 * math.sqrt(0.95 * 0.05 / runs)


def test_subset_on_a_stepped_margin():
    problem = tr.Problem(lambda u: (4 - u[:, 0]).ceil(), 2)
    assert_mean([tr.estimate(problem, "subset", seed=s).pf for s in range(30)], stats.norm.sf(4))


def test_the_exceedance_curve_is_in_the_models_units():
    problem = tr.Problem(lambda u: u[:, 0], 1, threshold=4, failure="above")
    result = tr.estimate(problem, "subset", level_size=10_000, seed=0)
    curve = result.details["exceedance"]
    assert curve["threshold"] == sorted(curve["threshold"])
    assert curve["probability"] == pytest.approx(stats.norm.sf(curve["threshold"]), 4 * result.cov)


def test_sobol_points_need_fewer_calls():
    plain, sobol = (
        tr.estimate(half_space(2), "mc", sampler=sampler, target_cov=0.02, seed=0)
        for sampler in ("random", "sobol")
    )
    assert_covers(sobol, stats.norm.sf(2))
    assert sobol.n_calls < plain.n_calls / 2


@pytest.mark.parametrize("method", ["subset", "sis", "sesc", "asus", "sdis"])
def test_families_of_chains_are_not_taken_for_modes(method):
    assert len(tr.estimate(half_space(beta=4.5, dim=100), method, seed=0).modes) == 1


def test_true_modes_are_told_apart_among_families_of_chains():
    result = tr.estimate(tr.Problem(lambda u: 4 - u[:, 0].abs(), 100), "subset", seed=0)
    assert sorted(mode.point["x[0]"] > 0 for mode in result.modes) == [False, True]
