"""The sampler for cheap models, whole and part by part, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchrel as tr
from torchrel.estimators.audit import excess
from torchrel.niching.pilot import Pilot
from torchrel.niching.wide_search import spaced

STANDARD = tr.Normal(mean=0, std=1)
sf = stats.norm.sf
CPU = torch.device("cpu")
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def cheap(model, inputs, **options):
    return tr.Problem(model, inputs, expensive=False, **options)


def run_of(problem, seed=0):
    return tr.Run(problem, "nms", seed=seed, device=CPU)


def assert_right(result, truth, most_cov=0.05):
    assert (result.status, result.warnings) == ("converged", [])
    assert result.cov <= most_cov
    assert abs(math.log(result.pf / truth)) < 4 * result.cov


def plane(u):
    return 4 - u.sum(1) / math.sqrt(u.shape[1])


def two_sides(u):
    return 4 - u[:, 0].abs()


def decoy(u):
    """The slope leads to the lesser mode, and the greater one is behind a plateau."""
    return torch.minimum(0.05 * (5.5 - u[:, 0]), (10 * (4.2 - u[:, 1:].sum(1) / 3)).clamp(max=3))


def noise_of(seed):
    return torch.special.ndtri(((seed * 2654435761 % 2**31).double() + 0.5) / 2**31)


SWITCHES = {"on": tr.Vector(stats.bernoulli(0.002), 6)}
CASES = {
    "one input": (cheap(lambda u: 7 - u[:, 0].abs(), 1), 2 * sf(7)),
    "forty modes": (cheap(lambda u: 4.5 - u.abs().amax(1), 20), 1 - (1 - 2 * sf(4.5)) ** 20),
    "a decoy": (cheap(decoy, 10), sf(5.5) + sf(4.2)),
    "a thin band": (cheap(lambda u: plane(u).abs() - 1e-3, 10), sf(3.999) - sf(4.001)),
    "an island": (
        cheap(lambda u: (u - 1.5).square().sum(1) - 1, 10),
        stats.ncx2.cdf(1, 10, 22.5),
    ),
    "a shell": (cheap(lambda u: stats.chi2.isf(1e-7, 12) - u.square().sum(1), 12), 1e-7),
    "no autograd": (cheap(lambda u: 7 - u.sum(1) / 10, 100, call="numpy"), sf(7)),
    "labels": (cheap(lambda u: plane(u) <= -1, 10), sf(5)),
    "on and off": (
        cheap(lambda on: (on[:, :3].amax(1) > 0) & (on[:, 3:].amax(1) > 0), SWITCHES),
        (1 - 0.998**3) ** 2,
    ),
    "a choice": (
        cheap(lambda a, c: 5 - a - 2.0 * (c == 7), {"a": STANDARD, "c": tr.Choice(range(200))}),
        0.995 * sf(5) + 0.005 * sf(3),
    ),
    "a seed": (
        cheap(lambda a, s: 4 - a - noise_of(s), {"a": STANDARD, "s": tr.Seed()}),
        sf(4 / math.sqrt(2)),
    ),
    "a system": (
        cheap(tr.parallel(p=lambda u: 3 - u[:, 0], q=lambda u: 1e3 * (3 - u[:, 1])), 3),
        sf(3) ** 2,
    ),
    "any of": (cheap(tr.any_of(lambda u: 4.5 - u), 5), 1 - (1 - sf(4.5)) ** 5),
    "evidence": (
        cheap(lambda u: 4 - u[:, 0], 2, given=[tr.survived(lambda u: u[:, 0] - 1)]),
        sf(4) / sf(1),
    ),
    "common": (cheap(lambda u: 0.3 - u[:, 0], 3), sf(0.3)),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_right(name):
    problem, truth = CASES[name]
    assert_right(tr.estimate(problem, "nms", seed=0), truth)


def test_its_errors_are_as_large_as_it_says():
    n, problem = 30, cheap(two_sides, 3)
    results = [tr.estimate(problem, "nms", width=0.1, seed=seed) for seed in range(n)]
    scores = np.array([(result.pf / (2 * sf(4)) - 1) / result.cov for result in results])
    assert abs(scores.mean()) < 4 / math.sqrt(n)
    assert 1e-4 < stats.chi2.cdf(np.square(scores).sum(), n) < 1 - 1e-4


def test_auto_gives_its_result_on_a_cheap_model():
    problem = cheap(two_sides, 2)
    named, default = tr.estimate(problem, "nms", seed=3), tr.estimate(problem, seed=3)
    assert (default.pf, default.n_calls) == (named.pf, named.n_calls)


def test_a_tight_target_is_met():
    assert_right(tr.estimate(cheap(plane, 2), "nms", target_cov=0.002, seed=0), sf(4), 0.002)


@pytest.mark.parametrize("budget", [1, 50, 3000, 30_000])
def test_every_call_is_counted_and_the_budget_holds(budget):
    seen = []

    def model(u):
        seen.append(len(u))
        return plane(u)

    result = tr.estimate(cheap(model, 4), "nms", max_calls=budget, seed=0)
    assert sum(seen) == result.n_calls <= budget
    low, high = result.interval(0.9999)
    assert low <= sf(4) <= high


def test_the_result_is_the_same_on_any_number_of_threads():
    problem, before, results = cheap(two_sides, 80), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(tr.estimate(problem, "nms", width=0.5, seed=0).pf)
    finally:
        torch.set_num_threads(before)
    assert results[0] == results[1]


@pytest.mark.parametrize("density", ["vmfn", tr.GaussianMixture()])
def test_the_family_can_be_chosen(density):
    result = tr.estimate(cheap(two_sides, 5), "nms", density=density, seed=0)
    assert_right(result, 2 * sf(4))
    assert not isinstance(result.model, tr.LowRankMixture)


class OneSided(nn.Module):
    """A search that finds only the upper mode of ``two_sides``."""

    def forward(self, run):
        failures = torch.randn(300, run.dim, generator=run.generator, dtype=torch.float64)
        failures[:, 0] = 4 + failures[:, 0].abs() / 4
        yield tr.Found(failures)


def test_chains_add_the_part_of_pf_that_a_proposal_misses():
    result = tr.estimate(cheap(two_sides, 3), tr.NichingMixtureSampling(search=OneSided()), seed=0)
    assert not result.details["audit"]["passed"]
    assert_right(result, 2 * sf(4))
    assert [mode.share > 0.3 for mode in result.modes] == [True, True]


def test_a_search_may_return_its_failures_in_float32_or_give_none():
    class Given(nn.Module):
        def __init__(self, stages):
            super().__init__()
            self.stages = stages

        def forward(self, run):
            return self.stages

    problem = cheap(lambda u: 4 - u[:, 0], 2)
    one = tr.NichingMixtureSampling(search=Given(tr.Found(torch.tensor([[4.1, 0.0]]))), width=0.1)
    assert_right(tr.estimate(problem, one, seed=0), sf(4))
    none = tr.NichingMixtureSampling(search=Given([]))
    assert tr.estimate(problem, none, seed=0).status == "no_failure_found"


def test_a_budget_may_leave_a_first_level_any_number_of_points():
    for max_calls in range(39, 47):
        result = tr.estimate(cheap(lambda u: 4 - u[:, 0], 2), "nms", max_calls=max_calls, seed=0)
        assert result.status == "budget_exhausted"


def test_a_failed_audit_keeps_a_mode_that_chains_cannot_find():
    """The chains find only the lower mode, and the proposal has only the upper one."""
    problem = cheap(lambda u: torch.where(u[:, 0] > 4, -1.0, u[:, 0] + 4), 3)
    result = tr.estimate(problem, tr.NichingMixtureSampling(search=OneSided()), seed=0)
    assert not result.details["audit"]["passed"]
    assert_right(result, 2 * sf(4))


def test_a_run_that_is_cut_short_after_a_failed_audit_counts_the_missed_part():
    method = tr.NichingMixtureSampling(search=OneSided())
    steps = tr.estimate(cheap(two_sides, 3), method, seed=0).history
    audited = next(i for i, step in enumerate(steps) if "missed_share" in step.metrics)
    assert steps[audited].n_calls - steps[audited - 1].n_calls < 40_000  # before the final draws
    for step in steps[audited:]:
        assert abs(math.log(step.pf / (2 * sf(4)))) < 4 * step.cov


def test_with_labels_it_warns_of_known_failures_that_the_proposal_misses():
    class UpperFit(nn.Module):
        def forward(self, run, found, start):
            upper = found.failures[found.failures[:, 0] > 0]
            yield tr.Pilot.drawn(run, tr.LowRankMixture().fit(upper), 4000)

    problem = cheap(lambda u: u[:, 0].abs() > 6, 2)
    result = tr.estimate(problem, "nms", fit=UpperFit(), seed=0)
    assert result.details["audit"]["passed"] is None
    assert any("hardly sampled" in warning for warning in result.warnings)


def test_a_method_is_refused_as_a_part():
    with pytest.raises(tr.InputError, match="not a method"):
        tr.NichingMixtureSampling(audit=tr.SubsetSimulation())


def test_the_excess_over_a_bound_is_that_of_the_closed_form():
    # Under a unit normal on 4, the weight is exp(8 - 4 u), which passes the bound below u = edge.
    run, edge, n = run_of(cheap(lambda u: 3 - u[:, 0], 2)), 3.3, 30
    density = tr.LowRankMixture.at(torch.tensor([[4.0, 0.0]], dtype=torch.float64))
    bound = math.exp(8 - 4 * edge)
    truth = sf(3) - sf(edge) - bound * (sf(3 - 4) - sf(edge - 4))
    found = [excess(tr.ChainAudit()(run), density, bound) for _ in range(n)]
    values = np.array([estimate.pf for estimate in found])
    assert abs(values.mean() - truth) < 4 * values.std() / math.sqrt(n)
    assert 0.6 < np.mean([e.pf * e.cov for e in found]) / values.std() < 1.7


@pytest.mark.parametrize("call", ["torch", "numpy"])
def test_the_search_finds_each_design_point(call):
    *_, found = tr.WideSearch(500, 100)(run_of(cheap(lambda u: 4 - abs(u[:, 0]), 30, call=call)))
    expected = torch.zeros(2, 30, dtype=torch.float64)
    expected[:, 0] = torch.tensor([-4.0, 4.0])
    order = found.design_points[:, 0].argsort()
    torch.testing.assert_close(found.design_points[order], expected, atol=0.06, rtol=0)
    assert (two_sides(found.failures) <= 0).all()


def test_a_float32_network_is_traced():
    network = nn.Linear(300, 1).requires_grad_(False)
    network.weight.fill_(-(300**-0.5))
    network.bias.fill_(4.0)
    run = run_of(cheap(nn.Sequential(network, nn.Flatten(0)), 300))
    *_, found = tr.WideSearch(100, 10, descents=200)(run)
    assert float(found.design_points.norm()) == pytest.approx(4, abs=0.01)
    assert run.n_calls < 5000  # Differences would take 4,000 for each step.


def test_few_relatives_are_taken_from_chains():
    chains = tr.ChainAudit()(run_of(cheap(lambda u: 6 - u[:, 0], 2)))
    families = len(chains.failures.ancestors.unique())
    assert families <= len(spaced(chains, 5000)) <= 10 * families < len(chains.failures.u)


def test_a_refit_moves_a_component_to_the_failure_distribution():
    run = run_of(cheap(lambda u: 4 - u[:, 0], 3))
    mixture = tr.LowRankMixture.at(torch.tensor([[3.0, 1.0, 0.0]], dtype=torch.float64))
    for _ in range(3):
        mixture = Pilot.drawn(run, mixture, 8000).refitted()
    tail = stats.truncnorm(4, np.inf)
    assert mixture.means[0].tolist() == pytest.approx([tail.mean(), 0, 0], abs=0.08)
    assert float(mixture.stds.min()) == pytest.approx(tail.std(), rel=0.25)


def test_a_proposal_follows_a_region_that_moves():
    sampler = tr.NichingMixtureSampling()
    mixture = tr.estimate(cheap(two_sides, 5), sampler, seed=0).model
    run = run_of(cheap(lambda u: two_sides(u) + 0.2, 5))
    estimate = sampler.follow(run, mixture)
    assert abs(estimate.pf / (2 * sf(4.2)) - 1) < 4 * estimate.cov < 0.2
    assert run.n_calls <= 16_000


def test_tensorboard_gets_no_estimate_before_there_is_one(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    result = tr.estimate(cheap(plane, 2), "nms", seed=0, callbacks=[tr.TensorBoard(tmp_path)])
    (events,) = tmp_path.rglob("events.*")
    log = EventAccumulator(str(events.parent)).Reload()
    values = [event.value for event in log.Scalars("estimate/pf")]
    assert len(values) > 2
    assert min(values) > sf(4) / 5
    assert values[-1] == pytest.approx(result.pf)


def test_the_proposal_is_stored_with_the_result_and_can_be_used_again(tmp_path):
    problem = cheap(two_sides, 4)
    tr.estimate(problem, seed=0).save(tmp_path / "result.json")
    proposal = tr.Result.load(tmp_path / "result.json").model
    assert_right(tr.estimate(problem, "is", density=proposal, seed=1), 2 * sf(4))


def test_subset_simulation_meets_a_target():
    assert_right(tr.estimate(cheap(plane, 5), "subset", target_cov=0.03, seed=0), sf(4), 0.03)


@pytest.mark.parametrize("method", ["is", "nis", "nbs", "nls", "ce", "ice"])
def test_an_importance_sampler_is_right_or_warns_on_twenty_modes(method):
    result = tr.estimate(cheap(lambda u: 4.5 - u.amax(1), 20), method, seed=0)
    low, high = result.interval(0.9999)
    assert result.warnings or low <= 1 - (1 - sf(4.5)) ** 20 <= high
    assert not result.warnings or method in ("ce", "ice")


def test_the_audit_warns_of_a_given_density_that_misses_a_mode():
    one_side = tr.LowRankMixture.at(torch.tensor([[4.0, 0.0]], dtype=torch.float64))
    result = tr.estimate(cheap(two_sides, 2), "is", density=one_side, seed=0)
    assert any("independent subset simulation" in warning for warning in result.warnings)
    unaudited = tr.estimate(tr.Problem(two_sides, 2, expensive=True), "is", density=one_side)
    assert unaudited.n_calls < 5000


@cuda
@pytest.mark.parametrize("name", CASES)
def test_on_cuda_it_is_right_and_repeats(name):
    problem, truth = CASES[name]
    first, second = (tr.estimate(problem, "nms", seed=0, device="cuda") for _ in range(2))
    assert_right(first, truth)
    assert (first.pf, first.cov, first.n_calls) == (second.pf, second.cov, second.n_calls)
    assert [mode.share for mode in first.modes] == [mode.share for mode in second.modes]


def test_walkers_take_a_kernel_that_may_stay():
    problem = cheap(lambda u: 4 - u[:, 0], 2)
    assert_right(tr.estimate(problem, "nms", search={"kernel": "metropolis"}, seed=0), sf(4))
