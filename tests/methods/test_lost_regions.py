"""The samplers' own checks for a failure region that they have lost."""

import math

import pytest
from scipy import stats

import torchrel as tr
from tests.support import assert_covers, half_space, tensor
from torchrel.estimators.audit import audited
from torchrel.models.densities.mixture import ShiftedNormals

sf = stats.norm.sf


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
        def forward(self, run):
            stages = [tr.Estimate(earlier, 0.1), tr.Estimate(1e-4, 0.05, converged=True)]
            return audited(run, iter(stages))

    assert bool(tr.estimate(half_space(expensive=True), Staged()).warnings) == warned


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


def test_nis_on_a_cheap_model_draws_widely_and_from_the_fitted_mixture():
    problem = tr.Problem(lambda u: 4 - u[:, :4].amax(1), 30, expensive=False)
    result = tr.estimate(problem, "nis", seed=0)
    assert_covers(result, 4 * sf(4))
    assert len(result.samples) > 2000  # from one wide batch
    (wide,) = (part for part in result.model.parts if isinstance(part, tr.LowRankMixture))
    u = result.samples.u
    assert (result.model.log_prob(u) >= wide.log_prob(u) - math.log(2) - 1e-9).all()
