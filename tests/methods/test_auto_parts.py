"""The parts of the loop for expensive models, each against a known answer."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_mean, assert_rate, tensor
from torchrel.estimators.surrogate import proposal
from torchrel.estimators.surrogate.calibration import Calibration, Validation, cut_off
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.correction import Round, Summary, combined
from torchrel.estimators.surrogate.fit import Fit, Prediction
from torchrel.estimators.surrogate.local_search import LocalSearch
from torchrel.estimators.surrogate.pool import Misses, Plan, Pool
from torchrel.estimators.surrogate.selection import Entrant, reranked
from torchrel.estimators.surrogate.steps import together
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.models.surrogates.ridge import Ridge
from torchrel.numerics import draws
from torchrel.sampling.points import Points

sf = stats.norm.sf


def event_of(margin, dim, seed=0):
    run = tr.Run(tr.Problem(margin, dim), "test", seed=seed, device=torch.device("cpu"))
    calls = Calls(run)
    event = Event(run.problem, calls, calls.u.new_empty(0))
    calls.solve([(event, torch.zeros(1, dim, dtype=torch.float64))])
    return event


def fit_of(margin, std, dim):
    def predict(u):
        return Prediction(margin(u), margin(u) / std, torch.full_like(u[:, 0], std))

    return Fit(margin, predict, torch.empty(0, dim, dtype=torch.float64))


def finished(event, steps):
    points = None
    try:
        while True:
            (points,) = event.calls.solve([(event, steps.send(points))])
    except StopIteration as end:
        return end.value


def plane(u):
    return 3 - u[:, 0]


def stepped(g):
    return g + g.sign()


def plan_for(believed, std):
    event = event_of(plane, 2)
    none = Misses(event.calls.u[:0], event.calls.u[:0, 0])
    mixture = LowRankMixture.at(tensor([[3.0, 0]]))
    return Plan.of(event, fit_of(believed, std, 2), Calibration(1.0), mixture, none, none, 0.0)


def corrected(plan, size, weight=1.0):
    pool = plan.drawn(400)
    asked = Round.picked(pool, tr.Correction()(pool), size, weight, plan.event.run.generator)
    return asked.answered(Points.at(asked.points.u, plane))


WRONG = {
    "too safe": (lambda u: 3.3 - u[:, 0], 0.02),
    "too weak": (lambda u: 2.8 - u[:, 0], 0.02),
    "tilted": (lambda u: 3 - u[:, 0] + 0.2 * u[:, 1], 0.05),
}


@pytest.mark.parametrize("wrong", WRONG)
def test_the_correction_is_unbiased_for_a_surrogate_that_is_sure_and_wrong(wrong):
    plan = plan_for(*WRONG[wrong])
    assert_mean([corrected(plan, 100).summary.pf for _ in range(1500)], sf(3), within=0.05)


def test_combined_rounds_know_their_error():
    plan = plan_for(lambda u: 3.05 - u[:, 0] + 0.1 * u[:, 1], 0.1)
    runs = [combined([corrected(plan, n, n * n).summary for n in (40, 80)]) for _ in range(500)]
    assert_mean([run.pf for run in runs], sf(3), within=0.03)
    assert_rate([abs(run.pf - sf(3)) > 1.96 * run.variance**0.5 for run in runs], 0.05)
    scatter = tensor([run.pf for run in runs]).var()
    assert tensor([run.variance for run in runs]).mean() < 3 * scatter


def test_a_missed_failure_counts_in_full_and_widens_the_interval():
    sure = corrected(plan_for(plane, 1e-6), 50)
    row = (sure.masses * (sure.chances == 0)).argmax(0, True)
    surprised = replace(sure, points=Points(sure.points.u, sure.points.g.index_fill(0, row, -1)))
    before, after = (combined([one.summary]) for one in (sure, surprised))
    mass = float(sure.masses[row])
    assert after.pf - before.pf == pytest.approx(mass)
    assert after.variance - before.variance >= 0.99 * mass**2


def test_rounds_that_disagree_widen_the_interval():
    first = Summary(weight=1, size=1000, pf=1, observed=1e-4, expected=1e-4, pool_variance=0)
    assert combined([first, first]).cov < 0.01
    assert combined([first, first._replace(pf=2)]).cov > 0.2


def test_lost_jobs_leave_the_correction_unbiased(generator):
    plan = plan_for(*WRONG["too safe"])
    estimates = []
    for _ in range(500):
        whole = corrected(plan, 100)
        g = whole.points.g.where(draws.uniform(generator, 100) > 0.4, math.nan)
        estimates.append(whole.answered(Points(whole.points.u, g)).summary.pf)
    assert_mean(estimates, sf(3), within=0.1)


def test_chances_follow_the_errors_that_a_surrogate_has_made(generator):
    """It claims a standard deviation of 1, and its errors are uniform between -4 and 4."""
    scores = 6 * draws.uniform(generator, 300) - 3
    errors = 8 * draws.uniform(generator, 300) - 4
    calibration = Calibration.after([Validation(scores, errors, scores + errors <= 0, scores * 0)])
    chances = calibration(tensor([-2, 0, 2, 7])).tolist()
    assert chances == pytest.approx([0.75, 0.5, 0.25, 0], abs=0.12)
    assert chances[-1] < 0.003


def test_gross_errors_cast_doubt_where_the_surrogate_is_sure(generator):
    """One error in ten is 30 standard deviations, as beside a jump."""
    scores = draws.normal(generator, 200)
    errors = draws.normal(generator, 200).clamp(-2, 2)
    usual = Calibration.after([Validation(scores, errors, scores + errors <= 0, scores * 0)])
    errors = errors.index_fill(0, torch.arange(20), 30)
    jumpy = Calibration.after([Validation(scores, errors, scores + errors <= 0, scores * 0)])
    assert jumpy.of_gross_errors(tensor([-20, 20, 40])).tolist() == pytest.approx([0.05, 0.05, 0])

    ones = tensor([1, 1, 1])
    pools = [Pool(ones, ones, tensor([-40, 20, 40]), 0 * ones, one) for one in (usual, jumpy)]
    assert pools[0].doubts[1] < 0.01
    assert pools[1].doubts[1] == pytest.approx(0.05**0.5, abs=0.01)
    assert pools[1].integral == pytest.approx(pools[0].integral, abs=0.001)


def test_slight_chances_are_cut_off_only_where_they_would_swamp_failure():
    chances = tensor([0.01, 0.5, 0.9])
    assert cut_off(chances, tensor([20, 1, 1]), 0).tolist() == chances.tolist()
    assert cut_off(chances, tensor([1e6, 1, 1]), 0).tolist() == [0, 0.5, 0.9]


def test_the_surrogate_that_predicted_better_takes_the_lead(generator):
    u = draws.normal(generator, 200, 2) * tensor([0.3, 1]) + tensor([3, 0])
    wrong, right = (Entrant(None, fit_of(g, 0.02, 2)) for g in (WRONG["tilted"][0], plane))
    ones = torch.ones_like(u[:, 0])
    pool = Pool(u, ones, -9 * ones, 0 * ones, Calibration())
    ranking = reranked((wrong, right), Points.at(u, plane), ones, pool)
    assert ranking[0].validations[0].errors.abs().max() == 0
    assert ranking[0].cost < ranking[1].cost / 2


def test_the_proposal_covers_every_mode_of_the_surrogate():
    def worst(u):
        return 4.5 - u.abs().amax(1)

    event = event_of(worst, 6)
    fit = fit_of(worst, 1e-3, 6)
    none = Misses(event.calls.u[:0], event.calls.u[:0, 0])
    mixture = proposal.searched(event, fit, none.u, none.u)
    pool = Plan.of(event, fit, Calibration(), mixture, none, none, 0.0).drawn(20_000)
    assert abs(pool.integral - 12 * sf(4.5)) < 4 * pool.variance**0.5 < 0.1 * pool.integral


def test_the_proposal_covers_many_members_that_each_fail_along_a_curve():
    chain = tr.benchmarks.get("chain")

    def margin(u):
        x = chain.problem.inputs.arguments(chain.problem.to_physical(u))
        return chain.problem.limit_state(**x) / 1e5

    event = event_of(margin, 61)
    fit = replace(fit_of(margin, 1e-4, 61), directions=torch.eye(61).double())
    none = Misses(event.calls.u[:0], event.calls.u[:0, 0])
    mixture = proposal.searched(event, fit, none.u, none.u)
    pool = Plan.of(event, fit, Calibration(), mixture, none, none, 0.0).drawn(40_000)
    assert abs(pool.integral - chain.reference) < 4 * pool.variance**0.5 < 0.15 * pool.integral


LOCAL = {
    "plane": (lambda u: 4 - u[:, 0], [6, 5, -5, 3], 4),
    "saturating": (lambda u: (4 - u[:, 0]).expm1(), [8, 5, -5, 3], 4),
    "corner": (lambda u: (3 - u[:, :2]).amax(1), [7, 4, -5, 3], 18**0.5),
    "island": (lambda u: (u[:, :2] - 3).norm(dim=1) - 0.5, [6, 1, 2, 2], 18**0.5 - 0.5),
    "band behind a step": (lambda u: stepped((u[:, 0] - 4).abs() - 0.03), [3, 5, -5, 3], 3.97),
    "labels": (lambda u: u[:, 0] > 4, [6, 5, -5, 3], 4),
    "no result": (lambda u: (1 + 0 * u[:, 0]).where(u[:, 0] < 4, math.nan), [6, 5, -5, 3], 4),
}


@pytest.mark.parametrize("shape", LOCAL)
def test_a_local_search_ends_near_the_design_point(shape):
    margin, start, distance = LOCAL[shape]

    def strays(seed):
        event = event_of(margin, 4, seed)
        (point,) = event.calls.solve([(event, tensor([start]))])
        end = finished(event, LocalSearch(event, lambda u: 1 + 0 * u[:, 0], 5.5).run(point))
        return end is None or not distance <= end.u.norm() < 1.35 * distance

    assert_rate([strays(seed) for seed in range(20)], 0.1)


def pole(u):
    return 1 + 0.02 / (u[:, 0] - 3)


def unseen(u):
    return 1 + 0 * u[:, 0]


@pytest.mark.parametrize(
    ("margin", "known", "found"),
    [
        (pole, unseen, True),
        (pole, lambda u: 2 - u[:, 0], False),
        (lambda u: pole(u - 3), unseen, False),
        (lambda u: stepped(3 - u[:, 0]), unseen, False),
    ],
    ids=["pole", "behind a known mode", "beyond the horizon", "step"],
)
def test_a_pole_is_met_only_where_it_may_matter(margin, known, found):
    search = LocalSearch(event_of(margin, 3), known, 5)
    assert finished(search.event, search.meets_a_pole(tensor([[5.1, 4, -2]]))) == found


def test_lost_jobs_seldom_hide_a_pole(generator):
    def hidden(x):
        steps = LocalSearch(event_of(pole, 3), unseen, 5).meets_a_pole(tensor([[x, 4, -2]]))
        points = None
        try:
            while True:
                u = steps.send(points)
                points = Points(u, pole(u).where(draws.uniform(generator, len(u)) > 0.03, math.nan))
        except StopIteration as end:
            return not end.value

    assert_rate([hidden(3.1 + step / 20) for step in range(60)], 0.15)


@pytest.mark.parametrize("dim", [2, 10, 40])
def test_the_search_finds_a_steep_mode_that_the_surrogate_lacks(dim):
    def known(u):
        return 1 - u[:, 0] / 4

    def missed(seed):
        event = event_of(lambda u: known(u).minimum(5 * (4.2 - u[:, 1])), dim, seed)
        found = finished(event, tr.ModeSearch()(event, known, 0.0, 4.5, first=True))
        return not (found.design_points[:, 1] > 4).any()

    assert_rate([missed(seed) for seed in range(20)], 0.01)


def test_a_surrogate_that_sees_no_failure_is_not_taken_at_its_word():
    """It is exact wherever the search's points fall, but they miss a small target."""

    def margin(u):
        return ((u - 2).norm(dim=1) - 0.3) / 4

    event = event_of(margin, 4)
    found = finished(
        event, tr.ModeSearch()(event, lambda u: margin(u).clamp(min=0.15), 0, 8, first=True)
    )
    assert found.design_points.norm(dim=1).tolist() == pytest.approx([4], abs=0.35)


def test_the_search_costs_only_its_points_if_the_surrogate_is_right():
    event = event_of(lambda u: 1 - u[:, 0] / 4, 10)
    found = finished(event, tr.ModeSearch(30)(event, lambda u: 1 - u[:, 0] / 4, 0, 4.5, first=True))
    assert (len(found.design_points), found.untraced, found.refuted) == (0, (), False)
    assert len(event.calls) == 1 + 30


def test_works_share_their_rounds():
    def counting(size, rounds):
        total = 0
        for _ in range(rounds):
            total += len((yield torch.ones(size, 2, dtype=torch.float64)))
        return total

    event = event_of(plane, 2)
    assert finished(event, together([counting(2, 3), counting(5, 1)])) == [5, 6]


def test_ridge_regressions_know_their_errors(generator):
    x = draws.normal(generator, 500, 2)
    y = 1 + x * tensor([2, -3]) + draws.normal(generator, 500, 2) * tensor([0, 0.5])
    ridge = Ridge([x], y, torch.ones_like(x[:, 0]))
    assert ridge.stds.tolist() == pytest.approx([0, 0.5], abs=0.07)
    assert ridge([tensor([[1, 1]])], (0,))[0][0].tolist() == pytest.approx([3, -2], abs=0.13)
