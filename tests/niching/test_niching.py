import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import Counted, assert_covers, assert_mean, both_routes, tensor
from torchrel.niching.hill_valley import basin_of, no_ridge
from torchrel.niching.proposal import NicheData, ProposalModel
from torchrel.sampling.points import Points


def two_sides(u):
    return (3 - u[:, 0]).minimum(u[:, 0] + 3.5)


def start(problem):
    return tr.Run(problem, "test", seed=0, device=torch.device("cpu"))


def at(*positions):
    return Points.at(tensor(positions)[:, None], two_sides)


def test_a_ridge_separates_two_sides():
    assert no_ridge(two_sides, at(4, 4, 1), at(9, -4, 2)).tolist() == [True, False, True]


def test_a_point_stops_at_the_first_basin_that_holds_it():
    model = Counted(two_sides)
    assert basin_of(model, at(2, -2, 7), at(-4, 4)).tolist() == [1, 0, 1]
    assert model.points == 3
    assert basin_of(two_sides, at(-2, 4), at(2)).tolist() == [-1, -1]


@pytest.mark.parametrize("dim", [2, 100])
@pytest.mark.parametrize(("name", "count"), [("piecewise_linear", 2), ("black_swan", 1)])
def test_initial_sampling_finds_each_niche(name, count, dim):
    run = start(tr.benchmarks.get(name, dim).problem)
    niches = tr.NichingInitialSampling()(run)
    assert len(niches) == count
    assert niches.generators.failed.all()


def test_the_weight_correction_undoes_equal_chains():
    niches = tr.NichingInitialSampling(niche_size=8000)(start(tr.Problem(two_sides, 2)))
    proposal = ProposalModel.fit(NicheData.of(niches), 0.05, tr.PCN(), None, torch.Generator())
    share = stats.norm.sf(3) / (stats.norm.sf(3) + stats.norm.sf(3.5))
    assert proposal.mixture.weights.tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert proposal.shares.max().item() == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize(("dim", "expensive"), [(2, False), (2, True), (100, True)])
@pytest.mark.parametrize("name", ["piecewise_linear", "meatball", "black_swan", "gaussian_mixture"])
def test_nis_on_misleading_problems(name, dim, expensive):
    benchmark = tr.benchmarks.get(name, dim, expensive=expensive)
    assert_covers(tr.estimate(benchmark.problem, "nis", seed=0), benchmark.reference)


@both_routes
def test_nis_is_unbiased_and_reports_each_mode(expensive):
    problem = tr.Problem(two_sides, 2, expensive=expensive)
    results = [tr.estimate(problem, "nis", seed=seed) for seed in range(12)]
    truth = stats.norm.sf(3) + stats.norm.sf(3.5)
    assert_mean([result.pf for result in results], truth, within=0.1)
    assert_mean([result.modes[1].share for result in results], stats.norm.sf(3.5) / truth)
    assert [mode.point["x[0]"] for mode in results[0].modes] == pytest.approx([3, -3.5], abs=0.2)
