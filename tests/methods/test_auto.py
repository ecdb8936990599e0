"""The default method on each kind of problem that it promises to serve, against closed forms."""

import math

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_covers, assert_mean, half_space, tensor
from torchrel.estimators.audit import audited
from torchrel.methods.auto import screen
from torchrel.methods.auto.survey import Survey
from torchrel.models.densities.mixture import ShiftedNormals

sf = stats.norm.sf


def mean(u):
    return u.sum(1) / math.sqrt(u.shape[1])


KINDS = {
    "kinked": (lambda u: 4 - u.amax(1), 3, 1 - stats.norm.cdf(4) ** 3),
    "jump": (lambda u: torch.where(u[:, 0] > 3, 3 - u[:, 1], 9 - u[:, 0]), 2, sf(3) ** 2),
    "stepped": (lambda u: (4.5 - mean(u)).ceil(), 6, sf(4.5)),
    "labels": (lambda u: mean(u).abs() > 4, 30, 2 * sf(4)),
    "island": (lambda u: (u - 2.5).norm(dim=1) - 0.3, 3, stats.ncx2.cdf(0.09, 3, 18.75)),
    "band": (lambda u: (mean(u) - 4).abs() - 0.01, 8, sf(3.99) - sf(4.01)),
    "cone": (lambda u: 2 - u.amin(1), 3, sf(2) ** 3),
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
    assert result.details["decisions"][0].startswith("Worked in 2 of 400 directions")
    assert [mode.share for mode in result.modes] == pytest.approx(
        [sf(4) / truth, sf(4.2) / truth], abs=0.15
    )
    assert result.n_calls < 5000


def test_a_wrong_screen_costs_calls_and_not_truth(monkeypatch):
    honest = screen._guesses
    monkeypatch.setattr(
        screen, "_guesses", lambda scores: honest({k: -s for k, s in scores.items()})
    )
    run = tr.Run(half_space(), "test", seed=0, device=torch.device("cpu"))
    sampler = Survey(run, []).sampler()
    assert_mean([sampler.draw(200, 0.1).log_terms.exp().sum() / 200 for _ in range(20)], sf(3.5))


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
