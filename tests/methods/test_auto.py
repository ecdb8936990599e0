"""The default method on each kind of problem that it promises to serve, against closed forms."""

import math
import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_covers, assert_mean, half_space, tensor
from torchrel.estimators.audit import audited
from torchrel.methods.auto import opening
from torchrel.methods.auto.accounts import Outputs, Values
from torchrel.methods.auto.calls import Calls, Event
from torchrel.methods.auto.checks import Plan
from torchrel.methods.auto.integrator import Integrator
from torchrel.models.densities.mixture import ShiftedNormals

sf = stats.norm.sf


def mean(u):
    return u.sum(1) / math.sqrt(u.shape[1])


KINDS = {
    "kinked": (lambda u: 4 - u.amax(1), 3, 1 - stats.norm.cdf(4) ** 3),
    "jump": (lambda u: torch.where(u[:, 0] > 3, 3 - u[:, 1], 9 - u[:, 0]), 2, sf(3) ** 2),
    "stepped": (lambda u: (4.5 - mean(u)).ceil(), 6, sf(4.5)),
    "labels": (lambda u: mean(u).abs() > 4, 30, 2 * sf(4)),
    "island": (lambda u: (u - 2.5).norm(dim=1) - 0.3, 2, stats.ncx2.cdf(0.09, 2, 12.5)),
    "band": (lambda u: (mean(u) - 4).abs() - 0.01, 2, sf(3.99) - sf(4.01)),
    "cone": (lambda u: 3 - u.amin(1), 2, sf(3) ** 2),
    "far": (lambda u: 7.0345 - u[:, 0], 1, sf(7.0345)),
    "idle inputs": (lambda u: (4 - u[:, 7]).minimum(4.2 + u[:, 300]), 400, sf(4) + sf(4.2)),
    "no direction": (lambda u: 10 - u.norm(dim=1), 50, stats.chi.sf(10, 50)),
    "flat and no direction": (
        lambda u: (9 - u.norm(dim=1)).clamp(max=0.1),
        20,
        stats.chi.sf(9, 20),
    ),
    "many weak inputs": (
        lambda u: 95 + torch.special.log_ndtr(u).sum(1),
        60,
        stats.gamma.sf(95, 60),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_problem(kind):
    model, dim, truth = KINDS[kind]
    result = tr.estimate(tr.Problem(model, dim), seed=0)
    assert_covers(result, truth)
    assert (result.status, result.warnings) == ("converged", [])
    assert result.cov <= 0.05


def test_it_says_what_it_chose_and_finds_both_modes():
    model, dim, truth = KINDS["idle inputs"]
    result = tr.estimate(tr.Problem(model, dim), seed=0)
    assert any("2 of 400 directions" in decision for decision in result.details["decisions"])
    assert "% at most" in result.details["search"]
    assert [mode.share for mode in result.modes] == pytest.approx(
        [sf(4) / truth, sf(4.2) / truth], abs=0.15
    )
    assert result.n_calls < 2000


def test_a_check_is_unbiased_whatever_the_surrogate_says():
    run = tr.Run(half_space(3), "test", seed=0, device=torch.device("cpu"))
    wrong = tr.Run(half_space(3.05), "test", seed=0, device=run.device)
    truth, believed = (
        Event(calls := Calls(r), r.problem, calls.u.new_empty(0)) for r in (run, wrong)
    )
    account = Values(believed, Outputs(believed.calls, opening.first_frame(believed)))
    account.fit()
    integrator = Integrator(run.generator)
    pools = [integrator(account, 2.5, afresh=True) for _ in range(12)]
    assert_mean([pool.pf for pool in pools], sf(3.05))
    judge = SimpleNamespace(event=truth, evaluate=truth.evaluate)
    assert_mean([Plan(pool).check(judge, 4000).pf for pool in pools], sf(3))


@pytest.mark.parametrize("digits", [17, 4])
def test_a_smooth_structure_takes_few_calls_and_rounds(digits):
    truss = tr.benchmarks.get("truss")

    def printed(**inputs):
        sags = truss.problem.limit_state(**inputs).tolist()
        return [float(f"{sag:.{digits}g}") for sag in sags]

    settings = {"threshold": truss.problem.threshold, "failure": "above"}
    result = tr.estimate(tr.Problem(printed, truss.problem.inputs.given, **settings), seed=0)
    assert_covers(result, truss.reference)
    assert result.n_calls < 300
    assert result.n_rounds <= 14


def test_an_unchecked_answer_says_so():
    result = next(r for r in tr.steps(half_space(4, 20), seed=0) if r.pf)
    assert_covers(result, sf(4))
    assert any("surrogate" in warning for warning in result.warnings)


def test_autograd_saves_the_calls_of_a_gradient():
    result = tr.estimate(half_space(4, 1000), seed=0)
    assert_covers(result, sf(4))
    assert result.n_calls < 600


def test_a_thin_band_at_a_pole():
    result = tr.estimate(tr.Problem(lambda u: 9 - u[:, 0] - 0.2 / (u[:, 1] + 5), 2), seed=2)
    assert_covers(result, 3.544e-8)
    assert result.n_calls < 600


def test_a_pole_that_is_curved_in_normal_space():
    load, critical = stats.gumbel_r(100, 8), stats.lognorm(0.06, scale=230)
    z, gaps = np.linspace(-8, 8, 801), np.geomspace(1e-7, 1, 2000)
    gaps, limits = np.r_[-gaps[::-1], gaps], critical.isf(sf(z))[:, None]
    heights = load.pdf(limits * (1 - gaps)) * limits * sf(9 - 0.1 / gaps)
    truth = np.trapezoid(stats.norm.pdf(z) * np.trapezoid(heights, gaps), z)
    inputs = {"x": stats.norm(), "P": load, "Pe": critical}
    result = tr.estimate(tr.Problem(lambda x, P, Pe: 9 - x - 0.1 / (1 - P / Pe), inputs), seed=0)
    assert_covers(result, truth)
    assert result.n_calls < 1000


#: Generated problems with a mode that is easily lost, and a seed of a run that meets the trap.
TRAPS = {
    "a weak pole in five inputs": (8_000_364, 9364),
    "an island in a hollow": (6_000_236, 8236),
    "a corner that is met far out": (7_000_180, 9180),
    "a band that is hit a few times": (6_000_205, 8205),
    "a steep mode in 50 rounded inputs": (8_000_059, 9059),
    "a wedge among labels": (4_000_126, 7126),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_a_mode_that_left_a_trace_is_kept(trap):
    problem_seed, seed = TRAPS[trap]
    benchmark = tr.benchmarks.get("generated", seed=problem_seed)
    result = tr.estimate(benchmark.problem, seed=seed)
    assert_covers(result, benchmark.reference, factor=1.3)


def test_a_search_with_no_room_says_so():
    result = tr.estimate(tr.Problem(lambda u: u.norm(dim=1) > 13, 100), seed=0)
    assert_covers(result, stats.chi.sf(13, 100))
    assert "could not look for another" in result.warnings[0]
    assert int(re.search(r"(\d+)% at most", result.details["search"])[1]) > 90


def test_inputs_that_tie_by_chance_are_not_sorted():
    result = tr.estimate(tr.benchmarks.get("portfolio_loss").problem, seed=9019, max_calls=1500)
    assert result.details["decisions"][0].startswith("Sorted 30 inputs")


@pytest.mark.parametrize("seed", [5_000_091, 5_000_123, 7_000_282])
def test_a_thin_band_that_was_met_far_out_is_followed_in(seed):
    """The first is beside a plane, and the others are at poles."""
    band = tr.benchmarks.get("generated", seed=seed)
    assert_covers(tr.estimate(band.problem, seed=0), band.reference)


def test_failures_that_the_search_cannot_trace_are_not_passed_over():
    several = tr.benchmarks.get("generated", seed=6_000_221)
    result = tr.estimate(several.problem, seed=8221)
    low, high = result.interval()
    assert low <= several.reference <= high or "could not trace" in result.warnings[0]


def test_the_top_rung_keeps_a_mode_that_a_lower_one_found():
    """It lies in four of 50 inputs, and the others make a smooth mode with a fifth of pf."""
    hidden = tr.benchmarks.get("generated", seed=4_000_130)
    result = tr.estimate(hidden.problem, seed=7130, target_cov=0.15)
    assert any("importance sampling" in decision for decision in result.details["decisions"])
    assert_covers(result, hidden.reference)


def test_earlier_runs_near_the_medians_do_not_stand_in_for_the_search(generator):
    def margin(a, b, c):
        return (4 - a).minimum(6 * (4 - (b + c) / math.sqrt(2)))

    x = dict(zip("abc", torch.randn(3, 300, generator=generator).clamp(-2, 2), strict=True))
    problem = tr.Problem(margin, dict.fromkeys("abc", tr.Normal(mean=0, std=1)))
    assert_covers(tr.estimate(problem, seed=0, data=x | {"g": margin(**x)}), 2 * sf(4))


def test_a_margin_that_is_flat_wherever_it_is_tried():
    result = tr.estimate(tr.Problem(lambda u: 1 + 0 * u[:, 0], 40), seed=0, max_calls=3000)
    assert (result.pf, bool(result.warnings)) == (0, True)


def test_the_default_device_changes_nothing():
    with torch.device("meta"):
        elsewhere = tr.estimate(half_space(2.5, 6), seed=0, device="cpu")
    assert elsewhere.pf == tr.estimate(half_space(2.5, 6), seed=0).pf


def test_on_off_inputs():
    problem = tr.Problem(
        lambda a, c, d: 1.5 - a - c - d, dict.fromkeys("acd", stats.bernoulli(1e-5))
    )
    assert_covers(tr.estimate(problem, seed=0), 3e-10, factor=1.25)


def test_any_three_of_eight_rare_events_stay_cheap():
    problem = tr.Problem(lambda x: 2.5 - x.sum(1), [stats.bernoulli(3e-4)] * 8)
    result = tr.estimate(problem, seed=0)
    assert_covers(result, stats.binom.sf(2, 8, 3e-4), factor=1.25)
    assert result.n_calls < 500


@pytest.mark.parametrize("method", ["auto", "subset", "eakmcs"])
def test_the_units_of_components_do_not_matter(method):
    system = tr.series(
        one=lambda a: 1e8 * (5 - a), two=lambda b: 1e-3 * (4 - b), three=lambda c: 1e3 * (4.2 - c)
    )
    problem = tr.Problem(system, dict.fromkeys("abc", tr.Normal(mean=0, std=1)))
    result = tr.estimate(problem, method, seed=0)
    assert_covers(result, sf([5, 4, 4.2]).sum())
    assert result.status == "converged"
    assert result.components["three"] > 0.05


def test_the_chance_of_having_failed_by_each_time():
    problem = tr.Problem(tr.any_of(lambda u: tensor([4.2, 4, 3.8]) - u), 3)
    result = tr.estimate(problem, seed=0)
    assert list(result.cumulative) == pytest.approx(sf([4.2, 4, 3.8]).cumsum(), rel=0.25)


def test_many_components_stay_cheap():
    result = tr.estimate(tr.Problem(tr.any_of(lambda u: 4.5 - u), 24), seed=0)
    assert_covers(result, 24 * sf(4.5))
    assert result.n_calls < 1000


def test_a_modes_point_is_its_most_probable():
    point = tr.estimate(half_space(4, 4), seed=0).modes[0].point
    assert list(point.values()) == pytest.approx([2] * 4, abs=0.1)


@pytest.mark.parametrize(("dim", "budget"), [(2, 300), (8, 1200), (100, 1500), (100, 2500)])
def test_a_small_budget_is_shared_out(dim, budget):
    result = tr.estimate(half_space(3, dim), seed=0, max_calls=budget)
    assert_covers(result, sf(3))


def test_a_tight_target():
    result = tr.estimate(half_space(), seed=0, target_cov=0.015)
    assert_covers(result, sf(3.5))
    assert result.cov <= 0.015


def test_a_sampler_that_lost_a_region_says_so():
    class Forgetful(tr.ImportanceSampling):
        def forward(self, run):
            run.evaluate(tensor([[-3.2, 0]]))
            return super().forward(run)

    problem = tr.Problem(lambda u: 3 - u[:, 0].abs(), 2)
    result = tr.estimate(problem, Forgetful(density=ShiftedNormals.at(tensor([[3.2, 0]]))), seed=0)
    assert "reached once" in result.warnings[0]


@pytest.mark.parametrize(("earlier", "warned"), [(1.2e-4, False), (3e-4, True)])
def test_stages_that_disagree_are_named(earlier, warned):
    class Staged(tr.Estimator):
        @audited
        def forward(self, run):
            yield tr.Estimate(earlier, 0.1)
            yield tr.Estimate(1e-4, 0.05, converged=True)

    assert bool(tr.estimate(half_space(), Staged()).warnings) == warned


def test_nis_adopts_a_mode_that_its_search_missed():
    class OneSided(tr.NichingInitialSampling):
        def forward(self, run):
            blind = tr.Problem(lambda u: 3.3 - u[:, 0], 2)
            return super().forward(tr.Run(blind, "test", seed=0, device=run.device))

    problem = tr.Problem(lambda u: (3.3 - u[:, 0]).minimum(u[:, 0] + 3), 2)
    result = tr.estimate(problem, "nis", search=OneSided(), seed=0)
    assert_covers(result, sf(3) + sf(3.3))
    assert result.status == "converged"
    assert any("mode_weight/2" in step.metrics for step in result.history)
