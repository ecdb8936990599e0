"""The default method: learn where the model fails, and let true calls have the last word."""

from collections.abc import Generator, Iterator
from dataclasses import replace

from torchrel import options
from torchrel.estimators.audit import exceeds
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.methods.auto.measuring import measure, weighted_failures
from torchrel.methods.auto.survey import MOST_DIRECT, Survey
from torchrel.methods.nis import NichingImportanceSampling
from torchrel.methods.subset import repeated_subset
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run

_WIDENINGS = 3
# Calls, times the square of the target CoV. A sampler that needs more than the first is worth more
# directions, and one that needs more than the second is given up.
_PATIENT_WORK, _MOST_WORK = 40.0, 300.0


class Auto(Estimator):
    """The default: finds every mode, learns the failure region, and corrects it with true calls.

    ``details["decisions"]`` says what it chose and why.

    Args:
        target_cov: The coefficient of variation at which to stop.
    """

    name = "auto"

    def __init__(self, target_cov: float = 0.05) -> None:
        super().__init__()
        self.target_cov = options.positive("target_cov", target_cov)

    def forward(self, run: Run) -> Iterator[Estimate]:
        decisions: list[str] = []
        for estimate in self._estimates(run, decisions):
            said = decisions or [estimate.details.get("note", "Tried whether failure is common.")]
            yield replace(estimate, details={"decisions": list(said)})

    def _estimates(self, run: Run, decisions: list[str]) -> Iterator[Estimate]:
        if not (yield from check_rarity(run, self.target_cov)):
            return
        if run.dim > MOST_DIRECT and run.remaining < 8 * run.dim + 1000 and not run.labelled:
            decisions.append("Used subset simulation: the budget is too small to learn directions.")
            yield from repeated_subset(run, self.target_cov)
            return
        survey = Survey(run, decisions)
        sampled = yield from self._sample(survey)
        if sampled is None or not survey.directions.diffuse:
            return
        # With no few directions to explain the model, a whole mode may lie outside the subspace.
        if survey.subset is not None and exceeds(survey.subset, sampled):
            decisions.append("Turned to subset simulation, which saw more than the sampler.")
            yield (sampled := replace(survey.subset, converged=False))
        elif not sampled.converged:
            decisions.append("Turned to a method with no surrogate, since learning did not pay.")
        else:
            return
        yield from self._without_surrogate(run, sampled)

    def _sample(self, survey: Survey) -> Generator[Estimate, None, Estimate | None]:
        """Screened importance sampling, with more directions for as long as they help."""
        sampler = survey.sampler()
        if survey.subset is not None and survey.subset.pf > 0:
            yield survey.subset
        if sampler is None:
            return None
        for _ in range(_WIDENINGS):
            if not survey.reduced:
                break
            estimate = yield from measure(sampler, self.target_cov, _PATIENT_WORK, survey.decisions)
            if estimate.converged:
                return estimate
            if estimate.pf == 0 or not (wider := survey.widened(*weighted_failures(estimate))):
                break
            sampler = wider
        return (yield from measure(sampler, self.target_cov, _MOST_WORK, survey.decisions))

    def _without_surrogate(self, run: Run, best: Estimate) -> Iterator[Estimate]:
        """Another method's estimates, once they are sharper than the best so far."""
        if run.labelled:
            estimates = NichingImportanceSampling(self.target_cov)(run)
        else:
            estimates = repeated_subset(run, self.target_cov)
        for estimate in estimates:
            if estimate.cov is None or (best.cov is not None and estimate.cov > best.cov):
                continue
            doubt = (
                f"An earlier stage gave {best.pf:.3g}, far above this estimate, which may miss a "
                "mode. Compare nis and ndsus."
            )
            yield replace(estimate, warnings=estimate.warnings + (doubt,) * exceeds(best, estimate))
