"""Whole runs of the default method on expensive models, against closed forms."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests import support
from tests.inputs.test_fine_detail import four_deviations
from tests.support import assert_covers, assert_mean, assert_rate, missed, tensor
from torchrel.estimators.surrogate.search import Findings

sf = stats.norm.sf
Problem = partial(tr.Problem, expensive=True)
half_space = partial(support.half_space, expensive=True)


def mean(u):
    return u.sum(1) / math.sqrt(u.shape[1])


KINDS = {
    "kinked": (lambda u: 4 - u.amax(1), 3, 1 - stats.norm.cdf(4) ** 3),
    "jump": (lambda u: torch.where(u[:, 0] > 3, 3 - u[:, 1], 9 - u[:, 0]), 2, sf(3) ** 2),
    "stepped": (lambda u: (4.5 - mean(u)).ceil(), 6, sf(4.5)),
    "labels": (lambda u: mean(u).abs() > 4, 5, 2 * sf(4)),
    "island": (lambda u: (u - 2.5).norm(dim=1) - 0.3, 2, stats.ncx2.cdf(0.09, 2, 12.5)),
    "band": (lambda u: (mean(u) - 4).abs() - 0.01, 2, sf(3.99) - sf(4.01)),
    "far": (lambda u: 7.0345 - u[:, 0], 1, sf(7.0345)),
    "no direction": (lambda u: 8 - u.norm(dim=1), 20, stats.chi.sf(8, 20)),
    "no result": (lambda u: (5 - u[:, 0]).where(u[:, 1] < 4, math.nan), 3, sf(4) + sf(5)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_problem(kind):
    model, dim, truth = KINDS[kind]
    result = tr.estimate(Problem(model, dim, on_error="fail"), seed=0, target_cov=0.1)
    assert_covers(result, truth)
    assert (result.status, result.warnings) == ("converged", [])
    assert result.cov <= 0.1


def test_it_says_what_it_chose_and_finds_both_modes():
    result = tr.estimate(Problem(lambda u: (4 - u[:, 7]).minimum(4.2 + u[:, 35]), 40), seed=0)
    truth = sf(4) + sf(4.2)
    assert_covers(result, truth)
    assert "the surrogate was" in result.details["decisions"][0]
    assert "% at most" in result.details["search"]
    shares = [mode.share for mode in result.modes]
    assert shares == pytest.approx([sf(4) / truth, sf(4.2) / truth], abs=0.15)
    assert result.n_calls < 3000


def test_whole_runs_are_unbiased_and_their_intervals_hold():
    def noisy(u):
        return 3 - mean(u) + 0.2 * (1e4 * u[:, 0]).sin()

    truth = np.mean(sf(3 + 0.2 * np.sin(np.linspace(0, 2 * math.pi, 100, endpoint=False))))
    results = [tr.estimate(Problem(noisy, 2), seed=seed, target_cov=0.1) for seed in range(16)]
    assert_rate([missed(result, truth, 0.95) for result in results], 0.05)
    assert_mean([result.pf for result in results], truth, within=0.15)


# About three times the mean calls in docs/benchmarks.md.
MOST_CALLS = {"hidden_corner": 2500, "switch": 3700, "noisy_truss": 4000, "stack": 2200}
MOST_CALLS |= {"records": 600, "collapse": 700, "field_mean": 600}


@pytest.mark.parametrize("name", MOST_CALLS)
def test_a_rough_model_stays_cheap(name):
    benchmark = tr.benchmarks.get(name, expensive=True)
    result = tr.estimate(benchmark.problem, seed=0)
    assert_covers(result, benchmark.reference, factor=1.25)
    assert result.n_calls < MOST_CALLS[name]
    assert result.n_rounds <= 60


def test_a_pole_goes_to_the_sampler_or_warns_if_the_budget_has_no_room():
    problem = Problem(lambda u: 9 - u[:, 0] - 0.2 / (u[:, 1] + 5), 2)
    assert_covers(tr.estimate(problem, seed=0, target_cov=0.1), 3.544e-8)
    short = tr.estimate(problem, seed=0, max_calls=1000)
    assert short.warnings or not missed(short, 3.544e-8)


def test_a_small_target_that_the_calls_come_near_is_not_ruled_out():
    benchmark = tr.benchmarks.get("near_miss", expensive=True)
    assert_covers(tr.estimate(benchmark.problem, seed=0, target_cov=0.1), benchmark.reference)


def test_earlier_runs_do_not_make_the_rounds_larger(generator):
    def noisy(a, b):
        return 3 - a + 0.2 * (1e4 * b).sin()

    x = dict(zip("ab", torch.randn(2, 20_000, generator=generator).double(), strict=True))
    problem = Problem(noisy, dict.fromkeys("ab", tr.Normal(mean=0, std=1)))
    assert tr.estimate(problem, seed=0, target_cov=0.1, data=x | {"g": noisy(**x)}).n_calls < 1000


def test_the_sampler_takes_over_from_a_surrogate_that_cannot_follow_and_says_so_first():
    def rippled(u):
        return 3 - mean(u) + 0.8 * (5 * u[:, 0] - 5 * u[:, 1]).sin()

    class Smooth(tr.Surrogate):
        def fit(self, u, outputs):
            pass

        def forward(self, u):
            return 3 - mean(u), 0.5

    truth = np.mean(sf(3 + 0.8 * np.sin(np.linspace(0, 2 * math.pi, 100, endpoint=False))))
    steps = list(tr.steps(Problem(rippled, 12), surrogate=Smooth(), seed=0))
    assert_covers(steps[-1], truth, factor=1.25)
    notice = next(step for step in steps if "more calls" in " ".join(step.warnings))
    assert notice.n_calls < steps[-1].n_calls / 2
    assert "sampler runs on the model itself" in steps[-1].details["decisions"][-1]


def test_a_fields_minor_coefficients_cost_nothing_unless_they_matter():
    field = tr.Field(tr.Normal(mean=0, std=1), range(200), length=100, kernel="matern")
    spread = float(field.values(torch.eye(field.dim).double()).mean(1).norm())
    result = tr.estimate(Problem(lambda x: 4 - x.mean(1) / spread, {"x": field}), seed=0)
    assert_covers(result, sf(4), factor=1.2)
    assert result.n_calls < field.dim
    problem = four_deviations("slope")
    problem.expensive = True
    assert_covers(tr.estimate(problem, seed=0), sf(4), factor=1.2)


def test_any_of_over_a_solvers_vector():
    inputs = {"load": tr.Vector(tr.Normal(mean=1, std=0.05), 3)}
    problem = Problem(
        tr.any_of(lambda flow: 1.25 - flow), inputs, solver=lambda load: {"flow": load}
    )
    assert_covers(tr.estimate(problem, seed=0), 3 * sf(5), factor=1.2)


def test_thousands_of_outputs_of_two_inputs():
    angles = torch.linspace(0, 2 * math.pi, 5000, dtype=torch.float64)
    normals = torch.stack([angles.cos(), angles.sin()])
    result = tr.estimate(Problem(tr.any_of(lambda u: 4 - u @ normals), 2), seed=0)
    assert_covers(result, math.exp(-8), factor=1.2)


def test_the_search_and_the_correction_can_be_replaced():
    class Evenly(torch.nn.Module):
        def forward(self, pool):
            return torch.ones_like(pool.weights)

    usual = tr.estimate(half_space(3.5, 4), seed=0)
    own = tr.estimate(half_space(3.5, 4), search={"points": 200}, correction=Evenly(), seed=0)
    assert_covers(own, sf(3.5), factor=1.2)
    assert own.n_calls > usual.n_calls + 100


def test_a_search_of_your_own_may_name_a_mode():
    class Hint(torch.nn.Module):
        def forward(self, event, known, noise, horizon, *, first):
            points = yield tensor([[0, 4.1]])
            return Findings(points.u[points.failed & first])

    problem = Problem(lambda u: (4 - u[:, 0]).minimum(50 * (4 - u[:, 1])), 2)
    assert_covers(tr.estimate(problem, search=Hint(), seed=0), 2 * sf(4), factor=1.3)


def test_a_correction_that_would_leave_draws_out_is_refused():
    class OnlyFailures(torch.nn.Module):
        def forward(self, pool):
            return pool.chances

    with pytest.raises(tr.InputError, match="rate above 0"):
        tr.estimate(half_space(), correction=OnlyFailures(), seed=0)


@pytest.mark.parametrize("digits", [17, 4])
def test_a_smooth_structure_takes_few_calls_and_rounds(digits):
    truss = tr.benchmarks.get("truss")

    def printed(**inputs):
        sags = truss.problem.limit_state(**inputs).tolist()
        return [float(f"{sag:.{digits}g}") for sag in sags]

    settings = {"threshold": truss.problem.threshold, "failure": "above"}
    result = tr.estimate(Problem(printed, truss.problem.inputs.given, **settings), seed=0)
    assert_covers(result, truss.reference)
    assert result.n_calls < 500
    assert result.n_rounds <= 20


def test_an_unchecked_answer_says_so():
    result = next(r for r in tr.steps(half_space(4, 20), seed=0) if r.pf)
    assert_covers(result, sf(4))
    assert any("surrogate" in warning for warning in result.warnings)


def test_autograd_saves_the_calls_of_a_gradient():
    result = tr.estimate(half_space(4, 1000), seed=0)
    assert_covers(result, sf(4))
    assert result.n_calls < 600


def test_an_output_that_is_held_at_a_cap_stays_cheap():
    def depth(u):
        return (1.5 * mean(u)).exp().clamp(max=201)

    result = tr.estimate(Problem(depth, 4, threshold=200, failure="above"), seed=0)
    assert_covers(result, sf(math.log(200) / 1.5))
    assert result.n_calls < 600


def test_a_batch_fills_each_round():
    truss, sizes = tr.benchmarks.get("truss"), []

    def sag(**inputs):
        sizes.append(len(inputs["E1"]))
        return truss.problem.limit_state(**inputs)

    problem = Problem(sag, truss.problem.inputs.given, threshold=0.14, failure="above")
    result = tr.estimate(problem, seed=0, batch=128)
    assert_covers(result, truss.reference)
    assert sum(sizes) == result.n_calls
    assert min(sorted(sizes)[-3:]) >= 127  # a round may keep a place for a spot check
    assert result.n_rounds <= 8


class Plane(tr.Surrogate):
    """Least squares in float32, with its outputs off by ``bias`` and times ``gain``."""

    def __init__(self, bias=0.0, gain=1.0):
        super().__init__()
        self.bias, self.gain, self.layer = bias, gain, torch.nn.Linear(3, 1)

    def fit(self, u, outputs):
        solution = torch.linalg.lstsq(torch.nn.functional.pad(u, (0, 1), value=1), outputs).solution
        self.layer.load_state_dict({"weight": solution[:-1].T, "bias": solution[-1]})

    def forward(self, u):
        mean = self.gain * self.layer(u) + self.bias
        return mean, torch.full_like(mean, 0.01)


@pytest.mark.parametrize(
    ("surrogate", "most_calls"),
    [(Plane(), 300), (tr.Kriging(), 400), (Plane(bias=0.7), 6000), (Plane(1, gain=0), 200_000)],
    ids=["right", "kriging", "biased", "useless"],
)
def test_your_own_surrogate_sets_the_cost_but_not_the_answer(surrogate, most_calls):
    before = {name: value.clone() for name, value in surrogate.state_dict().items()}
    result = tr.estimate(half_space(3.5, 3), tr.Auto(surrogate=surrogate), seed=0)
    assert_covers(result, sf(3.5), factor=1.3)
    assert result.n_calls < most_calls
    assert all(value.equal(before[name]) for name, value in surrogate.state_dict().items())


def test_a_wrong_surrogate_is_named():
    class NoStd(Plane):
        def forward(self, u):
            return self.layer(u)

    with pytest.raises(tr.InputError, match="Pass an instance"):
        tr.Auto(surrogate=Plane)
    with pytest.raises(tr.InputError, match=r"NoStd.forward must return \(mean, std\)"):
        tr.estimate(half_space(3.5, 3), surrogate=NoStd(), seed=0)


def test_earlier_runs_near_the_medians_do_not_stand_in_for_the_search(generator):
    def margin(a, b, c):
        return (4 - a).minimum(6 * (4 - (b + c) / math.sqrt(2)))

    x = dict(zip("abc", torch.randn(3, 300, generator=generator).clamp(-2, 2), strict=True))
    problem = Problem(margin, dict.fromkeys("abc", tr.Normal(mean=0, std=1)))
    assert_covers(
        tr.estimate(problem, seed=0, target_cov=0.1, data=x | {"g": margin(**x)}), 2 * sf(4)
    )


def test_a_margin_that_is_flat_wherever_it_is_tried():
    result = tr.estimate(Problem(lambda u: 1 + 0 * u[:, 0], 40), seed=0, max_calls=3000)
    assert (result.pf, bool(result.warnings)) == (0, True)


def test_the_default_device_changes_nothing():
    with torch.device("meta"):
        elsewhere = tr.estimate(half_space(2.5, 6), seed=0, device="cpu")
    assert elsewhere.pf == tr.estimate(half_space(2.5, 6), seed=0).pf


def test_on_off_inputs():
    problem = Problem(lambda a, c, d: 1.5 - a - c - d, dict.fromkeys("acd", stats.bernoulli(1e-5)))
    assert_covers(tr.estimate(problem, seed=0), 3e-10, factor=1.25)


def test_any_three_of_four_rare_events():
    inputs = dict.fromkeys("abcd", stats.bernoulli(1e-3)) | {"e": tr.Normal(mean=0, std=0.05)}
    problem = Problem(lambda a, b, c, d, e: 2.5 - a - b - c - d - e, inputs)
    results = [tr.estimate(problem, seed=seed) for seed in range(3)]
    for result in results:
        assert_covers(result, stats.binom.sf(2, 4, 1e-3), factor=1.25)


@pytest.mark.parametrize("method", ["auto", "subset", "eakmcs"])
def test_the_units_of_components_do_not_matter(method):
    system = tr.series(
        one=lambda a: 1e8 * (5 - a), two=lambda b: 1e-3 * (4 - b), three=lambda c: 1e3 * (4.2 - c)
    )
    problem = Problem(system, dict.fromkeys("abc", tr.Normal(mean=0, std=1)))
    result = tr.estimate(problem, method, seed=0)
    assert_covers(result, sf([5, 4, 4.2]).sum())
    assert result.status == "converged"
    assert result.components["three"] > 0.05


def test_the_chance_of_having_failed_by_each_time():
    problem = Problem(tr.any_of(lambda u: tensor([4.2, 4, 3.8]) - u), 3)
    result = tr.estimate(problem, seed=0)
    assert list(result.cumulative) == pytest.approx(sf([4.2, 4, 3.8]).cumsum(), rel=0.25)


def test_a_modes_point_is_its_most_probable():
    point = tr.estimate(half_space(4, 4), seed=0).modes[0].point
    assert list(point.values()) == pytest.approx([2] * 4, abs=0.1)


def test_overlapping_modes_each_keep_their_own_point():
    normals, betas = tensor([[0.8, 0, -0.6], [12 / 13, -5 / 13, 0]]), tensor([3.5, 3.72])
    problem = Problem(lambda u: (betas - u @ normals.T).amin(1), 3)
    for seed in range(2):
        points = tensor([[*mode.point.values()] for mode in tr.estimate(problem, seed=seed).modes])
        assert torch.cdist(points, betas[:, None] * normals).diagonal().max() < 0.3


@pytest.mark.parametrize(("dim", "budget"), [(2, 46), (8, 64), (100, 340)])
def test_a_small_budget_is_shared_out(dim, budget):
    result = tr.estimate(half_space(3, dim), seed=0, max_calls=budget)
    assert_covers(result, sf(3))


def test_a_tight_target():
    result = tr.estimate(half_space(), seed=0, target_cov=0.015)
    assert_covers(result, sf(3.5))
    assert result.cov <= 0.015


def test_a_failure_that_the_budget_cannot_follow_is_not_passed_over():
    problem = Problem(lambda x: np.minimum(4.5 - x[:, 0], 8 * (3.7 - x[:, 1])), 40, call="numpy")
    results = [tr.estimate(problem, seed=seed, max_calls=150) for seed in range(4)]
    assert all(result.warnings or not missed(result, sf(4.5) + sf(3.7)) for result in results)
    warned = [result for result in results if any("search met" in w for w in result.warnings)]
    assert warned


def test_a_rare_item_is_tried():
    inputs = {"x": tr.Normal(mean=0, std=1), "c": tr.Choice([0.0, 1.5], [0.99, 0.01])}
    problem = Problem(lambda x, y: 4.5 - x - y, inputs, solver=lambda c: {"y": c}, call="scalar")
    assert_covers(tr.estimate(problem, seed=0), 0.99 * sf(4.5) + 0.01 * sf(3), factor=1.3)


def test_a_seed_alone_is_counted():
    problem = Problem(
        lambda s: 1 + np.random.default_rng(s).normal(), {"s": tr.Seed()}, call="scalar"
    )
    assert_covers(tr.estimate(problem, seed=0, target_cov=0.15), sf(1))
