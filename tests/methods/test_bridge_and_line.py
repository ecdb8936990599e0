import copy
import math

import pytest
import torch
from scipy import stats
from sklearn.tree import DecisionTreeClassifier
from torch import nn

import torchrel as tr
from tests.support import Counted, assert_covers, assert_mean, both_routes, half_space, tensor

sf = stats.norm.sf


def half_spaces(slopes, distances, weights=None):
    svms = [tr.LinearSVM() for _ in slopes]
    for svm, slope, distance in zip(svms, slopes, distances, strict=True):
        svm.load_state_dict({"slope": tensor(slope), "intercept": tensor(-distance)})
    return tr.ClassifierMixture.from_classifiers(svms, len(slopes[0]), weights)


def assert_calibrated(results, truth):
    """The mean is right, and the errors are no larger than the runs say."""
    assert_mean([result.pf for result in results], truth)
    # Lines that all agree give a CoV of 0, and cannot show what fewer than one of them would.
    misfit = sum(((result.pf / truth - 1) / max(result.cov, 1e-4)) ** 2 for result in results)
    assert stats.chi2(len(results)).sf(misfit) > 1e-4


def test_a_bridge_recovers_what_its_density_leaves_out_of_each_mode():
    problem = tr.Problem(lambda u: (3.5 - u[:, 0]).minimum(3.9 + u[:, 0]), 2)
    # It holds about half of either mode, and has their weights the wrong way round.
    density = half_spaces([[1, 0], [-1, 0]], [3.6, 4.1], [0.3, 0.7])
    method = tr.BridgeSampling(density, target_cov=1e-3, max_batches=4)
    results = [tr.estimate(problem, method, seed=seed) for seed in range(8)]
    assert_calibrated(results, sf(3.5) + sf(3.9))
    assert_mean([r.modes[0].share for r in results], sf(3.5) / (sf(3.5) + sf(3.9)))


def test_a_bridge_that_never_meets_the_failure_region_says_so():
    method = tr.BridgeSampling(half_spaces([[-1, 0]], [3]), max_batches=2)
    assert tr.estimate(half_space(), method, seed=0).status == "no_failure_found"


def test_a_bridge_needs_a_fitted_density_of_the_right_size():
    with pytest.raises(tr.InputError, match="fitted"):
        tr.BridgeSampling(tr.VMFNMixture())
    with pytest.raises(tr.InputError, match="has 2 dimensions"):
        tr.estimate(half_space(dim=3), tr.BridgeSampling(half_spaces([[1, 0]], [3])))


def assert_classifier_used(result):
    """Its region holds most failures, and is about as rare as they are."""
    (regions,) = (m for m in result.model.modules() if isinstance(m, tr.ClassifierMixture))
    assert "unused" not in result.details
    assert result.samples.weights[regions.log_prob(result.samples.u).isfinite()].sum() > 0.7
    assert regions.probabilities.sum() < 30 * result.pf


def test_nbs_trains_a_copy_of_a_float32_module(tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    before = copy.deepcopy(module.state_dict())
    swan = tr.benchmarks.get("black_swan", expensive=True)
    result = tr.estimate(swan.problem, tr.NichingBridgeSampling(classifier=module), seed=0)
    assert_covers(result, swan.reference)
    assert result.status == "converged"
    assert_classifier_used(result)
    assert any("classifier_loss" in step.metrics for step in result.history)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert all(p.requires_grad and p.grad is None for p in module.parameters())
    result.save(tmp_path)
    torch.testing.assert_close(
        tr.Result.load(tmp_path).model.state_dict(), result.model.state_dict()
    )


@pytest.mark.parametrize("method", ["nbs", "nls"])
@both_routes
def test_a_region_all_round_the_origin(method, expensive):
    problem = tr.Problem(lambda u: 4.5 - u.norm(dim=1), 2, expensive=expensive)
    result = tr.estimate(problem, method, seed=0)
    assert_covers(result, stats.chi(2).sf(4.5))


@pytest.mark.parametrize("classifier", ["svm", "neural", DecisionTreeClassifier()], ids=str)
def test_nbs_with_each_classifier(classifier):
    with torch.device("meta"):
        result = tr.estimate(half_space(), "nbs", classifier=classifier, seed=0, device="cpu")
    assert result.status == "converged"
    assert_covers(result, sf(3.5))
    assert_classifier_used(result)


def test_a_module_of_the_wrong_width_costs_no_call():
    model = Counted(half_space().limit_state)
    with torch.random.fork_rng(), pytest.raises(tr.InputError, match=r"shape \(n, 2\)"):
        tr.estimate(tr.Problem(model, 2), "nbs", classifier=nn.Linear(3, 1))
    assert model.points == 0


def test_nbs_takes_a_classifier_or_a_density():
    with pytest.raises(tr.InputError, match="not both"):
        tr.NichingBridgeSampling(classifier="svm", density="vmfn")


def test_lines_across_a_plane_are_nearly_exact():
    result = tr.estimate(half_space(6.0, dim=50), "ls", direction=[2.0] * 50, seed=0)
    assert result.pf == pytest.approx(sf(6), rel=1e-3)
    assert len(result.history) == 1


SHAPES = {
    "a jump": (lambda u: torch.where(u[:, 0] > 3.3, -100.0, 1.0), sf(3.3)),
    "a pole": (lambda u: 1 / (3.3 - u[:, 0]), sf(3.3)),
    "a slab that the lines leave again": (
        lambda u: (u[:, 0] - 3.1).abs() - 0.15,
        sf(2.95) - sf(3.25),
    ),
    "a slab that the search steps over": (
        lambda u: ((u[:, 0] - 3.1).abs() - 0.05).minimum(3.4 - u[:, 0]),
        sf(3.05) - sf(3.15) + sf(3.4),
    ),
    "a corner": (lambda u: (3 - u[:, 0]).maximum(-u[:, 1]), sf(3) / 2),
    "a slanted plane": (lambda u: 3.5 - 0.96 * u[:, 0] - 0.28 * u[:, 1], sf(3.5)),
    "failure behind the origin": (lambda u: 2.5 - u[:, 0].abs(), 2 * sf(2.5)),
    "failure at the origin": (lambda u: -1 - u[:, 0], sf(-1)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_lines_are_unbiased(shape):
    model, truth = SHAPES[shape]
    method = tr.LineSampling([1, 0], target_cov=1e-9, batch_size=6000, max_batches=1)
    results = [tr.estimate(tr.Problem(model, 2), method, seed=seed) for seed in range(8)]
    assert_calibrated(results, truth)
    assert (model(results[0].samples.u) <= 0).all()


def test_overlapping_directions_count_nothing_twice():
    problem = tr.Problem(lambda u: 3 - u.amax(1), 2)
    result = tr.estimate(problem, "ls", direction=[[1, 0], [1, 0.1], [0, 1]], seed=0)
    assert_covers(result, 2 * sf(3) - sf(3) ** 2)


@pytest.mark.parametrize("direction", [[0, 0], [1, math.nan], "north", [], [1, 0, 0], [[[1, 0]]]])
def test_a_bad_direction_costs_no_call(direction):
    model = Counted(half_space().limit_state)
    with pytest.raises(tr.InputError, match="direction"):
        tr.estimate(tr.Problem(model, 2), "ls", direction=direction)
    assert model.points == 0


@pytest.mark.parametrize(
    ("method", "name"), [("nbs", "meatball"), ("nls", "vehicle"), ("nls", "black_swan")]
)
@both_routes
def test_benchmarks(method, name, expensive):
    benchmark = tr.benchmarks.get(name, expensive=expensive)
    assert_covers(tr.estimate(benchmark.problem, method, seed=0), benchmark.reference)


def test_a_bridge_measures_what_a_bounded_torch_distribution_leaves_out():
    box = torch.distributions.Uniform(tensor([3.1, -2]), tensor([4.5, 2]))
    plane = tr.Problem(lambda u: 3 - u[:, 0], 2)
    assert_covers(tr.estimate(plane, tr.BridgeSampling(box), seed=0), stats.norm.sf(3))


def test_importance_sampling_warns_that_a_classifier_mixture_is_bounded():
    plane = tr.Problem(lambda u: 3 - u[:, 0], 2)
    result = tr.estimate(plane, "is", density=half_spaces([[1, 0]], [3.05]), seed=0)
    assert "0 in part of the space" in result.warnings[0]
