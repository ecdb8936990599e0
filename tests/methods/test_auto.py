"""The default method on each kind of problem that it promises to serve, against closed forms."""

import math
import re
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import (
    assert_covers,
    assert_mean,
    assert_rate,
    assert_seldom,
    half_space,
    missed,
    slow,
    tensor,
)
from torchrel.estimators.audit import audited
from torchrel.estimators.surrogate.check import Tally
from torchrel.estimators.surrogate.fit import Fit, Guess
from torchrel.estimators.surrogate.noise import SoftLabels
from torchrel.estimators.surrogate.plan import Plan
from torchrel.estimators.surrogate.search import Search
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.niching.slopes import Slopes
from torchrel.sampling.points import Points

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


@pytest.mark.parametrize("kind", [slow(kind) if "no direction" in kind else kind for kind in KINDS])
def test_each_kind_of_problem(kind):
    model, dim, truth = KINDS[kind]
    result = tr.estimate(tr.Problem(model, dim), seed=0, target_cov=0.1)
    assert_covers(result, truth)
    assert result.status == "converged"
    # Where failure lies all around, the search cannot tell its strays from further modes.
    assert not result.warnings or "no direction" in kind
    assert result.cov <= 0.1


def test_it_says_what_it_chose_and_finds_both_modes():
    result = tr.estimate(tr.Problem(lambda u: (4 - u[:, 7]).minimum(4.2 + u[:, 50]), 80), seed=0)
    assert_covers(result, truth := sf(4) + sf(4.2))
    assert any("a new mode" in decision for decision in result.details["decisions"])
    assert "% at most" in result.details["search"]
    assert [mode.share for mode in result.modes] == pytest.approx(
        [sf(4) / truth, sf(4.2) / truth], abs=0.15
    )
    assert result.n_calls < 3000


@pytest.mark.parametrize("believed", [2.9, 3.0, 3.2])
def test_pooled_checks_are_unbiased_and_know_their_error(generator, believed):
    density, tallies = Blend([ShiftedNormals.at(tensor([[3.0, 0]]))], tensor([1])), []
    fit = Fit(lambda u: Guess(believed - u[:, 0], 15 * (believed - u[:, 0])), tensor([[1.0, 0]]))
    for _ in range(60):
        tallies.append(tally := Tally(0.0, torch.empty(0, 2, dtype=torch.float64)))
        for size in (100, 200):
            plan = Plan(density, fit, 0.0, generator)
            tally.add(plan, Points.at(plan.pick(size), lambda u: 3 - u[:, 0]))
        tally.assess(sf(3), tally.supposed(plan.pool.u[:0], plan.pool.weights[:0]), plan)
    assert_mean([tally.pf for tally in tallies], sf(3), within=0.1)
    assert_rate([abs(t.pf - sf(3)) > 1.96 * t.variance**0.5 for t in tallies], 0.05)


@pytest.mark.parametrize("rough", [False, True])
def test_on_a_rough_model_the_upper_end_allows_for_twice_the_variance(generator, rough):
    density = Blend([ShiftedNormals.at(tensor([[3.0, 0]]))], tensor([1]))
    fit = Fit(lambda u: Guess(3 - u[:, 0], 15 * (3 - u[:, 0])), tensor([[1.0, 0]]))
    plan, tally = Plan(density, fit, 0.0, generator, rough), Tally(0.02, fit.directions[:0])
    tally.add(plan, Points.at(plan.pick(100), lambda u: 3 - u[:, 0]))
    tally.assess(sf(3), tally.supposed(plan.pool.u[:0], plan.pool.weights[:0]), plan)
    assert tally.spread.above**2 == pytest.approx((1 + rough) * tally.spread.below**2)


def test_a_tip_counts_as_sampled_only_where_usual_points_of_its_mode_are(generator):
    """A density that is a little narrow in 200 idle inputs is vast at 0, where a tip has them."""
    axes = torch.eye(200, dtype=torch.float64)[:2]
    slopes = Slopes(torch.ones(200, dtype=torch.bool), torch.zeros(200, dtype=torch.bool), axes)
    tips = (3 * axes).repeat(50, 1)
    typical = slopes.typical(tips, generator)
    assert torch.allclose(typical[:, :2], tips[:, :2])
    assert_mean(typical[:, 2:].square().sum(1), 198, within=0.1)


def test_intervals_hold_over_seeds():
    def noisy(u):
        return 3 - mean(u) + 0.1 * (1e4 * u[:, 0]).sin()

    truth = np.mean(sf(3 + 0.1 * np.sin(np.linspace(0, 2 * math.pi, 100, endpoint=False))))
    results = [tr.estimate(tr.Problem(noisy, 2), seed=s, target_cov=0.1) for s in range(16)]
    assert_rate([missed(result, truth, 0.95) or result.warnings for result in results], 0.07)
    assert_mean([result.pf for result in results], truth, within=0.15)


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


def test_a_search_that_no_failure_bore_out_is_made_again(monkeypatch):
    """Even if it goes as foretold: it has left out all that the surrogate took as failing."""
    start, started = Search.start, []

    def early(search, *, informed):
        start(search, informed=informed and bool(started))
        started.append(informed)

    monkeypatch.setattr(Search, "start", early)
    assert_covers(tr.estimate(half_space(3.5, 6), seed=0), sf(3.5))
    assert len(started) == 2


@pytest.mark.slow
def test_a_thin_band_at_a_pole():
    problem = tr.Problem(lambda u: 9 - u[:, 0] - 0.2 / (u[:, 1] + 5), 2)

    def astray(seed):
        return missed(result := tr.estimate(problem, seed=seed), 3.544e-8) or result.n_calls > 1500

    assert_seldom(astray, 0.05)


@pytest.mark.slow
def test_a_pole_that_is_curved_in_normal_space():
    load, critical = stats.gumbel_r(100, 8), stats.lognorm(0.06, scale=230)
    z, gaps = np.linspace(-8, 8, 801), np.geomspace(1e-7, 1, 2000)
    gaps, limits = np.r_[-gaps[::-1], gaps], critical.isf(sf(z))[:, None]
    heights = load.pdf(limits * (1 - gaps)) * limits * sf(9 - 0.1 / gaps)
    truth = np.trapezoid(stats.norm.pdf(z) * np.trapezoid(heights, gaps), z)
    inputs = {"x": stats.norm(), "P": load, "Pe": critical}
    result = tr.estimate(tr.Problem(lambda x, P, Pe: 9 - x - 0.1 / (1 - P / Pe), inputs), seed=0)
    assert_covers(result, truth)
    assert result.n_calls < 2500


#: Problems with a mode that is easily lost. A number is the seed of a generated one.
TRAPS = ["hidden_corner", "switch", slow("tube"), slow(5_000_091)]


@pytest.mark.parametrize("trap", TRAPS)
def test_a_mode_that_is_easily_lost_is_kept_or_warned_of(trap):
    named = (trap, None) if isinstance(trap, str) else ("generated", trap)
    benchmark = tr.benchmarks.get(named[0], seed=named[1])
    run = partial(tr.estimate, benchmark.problem, target_cov=0.1)
    assert_seldom(lambda seed: missed(run(seed=seed), benchmark.reference), 1 / 30)


@pytest.mark.parametrize(
    ("name", "most_calls"),
    [
        ("noisy_truss", 1600),
        slow("records", 1000),
        ("field_mean", 1000),
        ("collapse", 1500),
        ("losses", 2500),
        slow("stack", 4000),
        slow("ageing", 4000),
    ],
)
def test_a_rough_model_stays_cheap(name, most_calls):
    benchmark = tr.benchmarks.get(name)
    result = tr.estimate(benchmark.problem, seed=0)
    assert_covers(result, benchmark.reference)
    assert result.n_calls < most_calls
    assert result.n_rounds <= 45


def test_soft_labels_keep_the_mean_and_vary_less(generator):
    u = 3 + torch.randn(40_000, generator=generator, dtype=torch.float64)
    weights, noise = (4.5 - 3 * u).exp() / len(u), 0.4 * torch.randn(len(u), generator=generator)
    soft = SoftLabels.fitted(3.5 - u, torch.full_like(u, 0.4), weights, math.inf)
    terms = len(u) * weights * soft(3.5 - u + noise)
    assert_mean(terms, sf(3.5 / math.hypot(1, 0.4)))
    assert terms.var() < 0.7 * (len(u) * weights * (3.5 - u + noise <= 0)).var()


@pytest.mark.slow
def test_a_noisy_count_keeps_its_sharp_labels():
    def count(x, seed):
        return 6 - math.floor(2 * x + np.random.default_rng(seed).normal())

    problem = tr.Problem(count, {"x": tr.Normal(mean=0, std=1), "seed": tr.Seed()}, call="scalar")
    assert_covers(tr.estimate(problem, seed=0), sf(6 / 5**0.5))


def test_an_output_that_is_held_at_a_cap_stays_cheap():
    def depth(u):
        return (1.5 * mean(u)).exp().clamp(max=201)

    result = tr.estimate(tr.Problem(depth, 4, threshold=200, failure="above"), seed=0)
    assert_covers(result, sf(math.log(200) / 1.5))
    assert result.n_calls < 600


def test_a_batch_fills_each_round():
    truss, sizes = tr.benchmarks.get("truss"), []

    def sag(**inputs):
        sizes.append(len(inputs["E1"]))
        return truss.problem.limit_state(**inputs)

    problem = tr.Problem(sag, truss.problem.inputs.given, threshold=0.14, failure="above")
    result = tr.estimate(problem, seed=0, batch=128)
    assert_covers(result, truss.reference)
    assert sum(sizes) == result.n_calls
    assert result.n_calls % 128 == 0
    assert result.n_rounds <= 6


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
    [(Plane(), 300), (tr.Kriging(), 400), (Plane(bias=0.7), 6000), (Plane(1, gain=0), 6000)],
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


@pytest.mark.slow
def test_a_search_with_no_room_says_how_little_it_saw():
    result = tr.estimate(tr.Problem(lambda u: u.norm(dim=1) > 9, 30), seed=0, target_cov=0.1)
    assert_covers(result, stats.chi.sf(9, 30))
    assert int(re.search(r"(\d+)% at most", result.details["search"])[1]) > 30


@pytest.mark.slow
def test_earlier_runs_near_the_medians_do_not_stand_in_for_the_search(generator):
    def margin(a, b, c):
        return (4 - a).minimum(6 * (4 - (b + c) / math.sqrt(2)))

    x = dict(zip("abc", torch.randn(3, 300, generator=generator).clamp(-2, 2), strict=True))
    problem = tr.Problem(margin, dict.fromkeys("abc", tr.Normal(mean=0, std=1)))
    assert_covers(
        tr.estimate(problem, seed=0, target_cov=0.1, data=x | {"g": margin(**x)}), 2 * sf(4)
    )


def test_a_margin_that_is_flat_wherever_it_is_tried():
    result = tr.estimate(tr.Problem(lambda u: 1 + 0 * u[:, 0], 40), seed=0, max_calls=3000)
    assert (result.pf, bool(result.warnings)) == (0, True)


@pytest.mark.slow
def test_the_default_device_changes_nothing():
    with torch.device("meta"):
        elsewhere = tr.estimate(half_space(2.5, 6), seed=0, device="cpu")
    assert elsewhere.pf == tr.estimate(half_space(2.5, 6), seed=0).pf


def test_on_off_inputs():
    problem = tr.Problem(
        lambda a, c, d: 1.5 - a - c - d, dict.fromkeys("acd", stats.bernoulli(1e-5))
    )
    assert_covers(tr.estimate(problem, seed=0), 3e-10, factor=1.25)


@pytest.mark.slow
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


@pytest.mark.slow
def test_overlapping_modes_each_keep_their_own_point():
    normals, betas = tensor([[0.8, 0, -0.6], [12 / 13, -5 / 13, 0]]), tensor([3.5, 3.72])
    problem = tr.Problem(lambda u: (betas - u @ normals.T).amin(1), 3)
    for seed in range(3):
        points = tensor([[*mode.point.values()] for mode in tr.estimate(problem, seed=seed).modes])
        assert torch.cdist(points, betas[:, None] * normals).diagonal().max() < 0.3


@pytest.mark.parametrize(("dim", "budget"), [(2, 300), (8, 1200), (100, 1500), (100, 2500)])
def test_a_small_budget_is_shared_out(dim, budget):
    result = tr.estimate(half_space(3, dim), seed=0, max_calls=budget)
    assert_covers(result, sf(3))


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_failure_that_the_budget_cannot_follow_is_not_passed_over():
    problem = tr.Problem(lambda x: np.minimum(4.5 - x[:, 0], 8 * (3.7 - x[:, 1])), 40, call="numpy")
    results = [tr.estimate(problem, seed=seed, max_calls=150) for seed in range(4)]
    assert_rate([missed(result, sf(4.5) + sf(3.7)) for result in results], 0.05)
    warned = [result for result in results if any("search met" in w for w in result.warnings)]
    assert warned
    assert all(result.interval()[1] > 1.9 * result.pf for result in warned)


def test_a_rare_item_is_tried():
    inputs = {"x": tr.Normal(mean=0, std=1), "c": tr.Choice([0.0, 1.5], [0.99, 0.01])}
    problem = tr.Problem(lambda x, y: 4.5 - x - y, inputs, solver=lambda c: {"y": c}, call="scalar")
    assert_covers(tr.estimate(problem, seed=0), 0.99 * sf(4.5) + 0.01 * sf(3), factor=1.3)


def test_a_seed_alone_is_counted():
    problem = tr.Problem(
        lambda s: 1 + np.random.default_rng(s).normal(), {"s": tr.Seed()}, call="scalar"
    )
    assert_covers(tr.estimate(problem, seed=0, target_cov=0.15), sf(1))


@pytest.mark.slow
def test_a_count_of_like_members_stays_cheap():
    """Six of 20 wires break, under a shared load that has the same distribution as their flaws."""

    def spare_wires(u):
        return 5.5 - (u[:, 1:] + 0.6 * u[:, :1] > 2.6).sum(1)

    load = np.linspace(-8, 8, 4001)
    truth = stats.binom.sf(5, 20, sf(2.6 - 0.6 * load)) @ stats.norm.pdf(load) * 0.004

    def astray(seed):
        result = tr.estimate(tr.Problem(spare_wires, 21), seed=seed)
        return missed(result, truth) or result.n_calls > 1500

    assert_seldom(astray, 0.1)


@pytest.mark.slow
def test_a_count_with_evidence_at_one_of_its_levels():
    def broken(x):
        return (x > 1.5).sum(1).double()

    problem = tr.Problem(lambda x: 4 - broken(x), 12, given=[tr.survived(lambda x: 5 - broken(x))])
    count = stats.binom(12, sf(1.5))
    assert_covers(tr.estimate(problem, seed=0, target_cov=0.2), count.pmf(4) / count.cdf(4))


@pytest.mark.slow
def test_a_graded_output_of_few_like_inputs():
    inputs = [tr.Normal(mean=0, std=1)] * 3 + [
        tr.LogNormal(mean=1, std=0.1),
        tr.Gumbel(mean=1, std=0.1),
    ] * 2
    problem = tr.Problem(lambda x: (5.5 - x[:, :3].sum(1).round()).clamp(-1.5, 5.5), inputs)
    assert_covers(tr.estimate(problem, seed=0, target_cov=0.15), sf(5.5 / 3**0.5))
