"""The sampler's first two steps: a wide search, and a mixture fitted to its failures."""

from collections.abc import Generator
from dataclasses import replace

from torch import nn

from torchrel.estimators.importance import importance_estimate
from torchrel.estimators.monte_carlo import check_rarity, monte_carlo
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.niching.pilot import Pilot
from torchrel.niching.wide_search import Found
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run

# Where failure is common and calls are cheap, a count aims at this part of the target CoV.
_SHARPER = 0.2


def wide_start(
    run: Run,
    target_cov: float,
    search: nn.Module,
    fit: nn.Module,
    start: LowRankMixture | None = None,
) -> Generator[Estimate, None, tuple[Found, Pilot] | None]:
    """Yield rough estimates, and return the search's findings with the fit's last draws.

    It returns None if the run is over: no failure was found, or Monte Carlo has served.
    """
    if len(run.problem.inputs.seeds) == run.dim:  # no point says anything of its neighbours
        yield from monte_carlo(run, target_cov)
        return None
    if not (yield from check_rarity(run, target_cov * (_SHARPER if run.cheap else 1))):
        return None
    found = Found(run.origin[:0])
    stages = search(run)
    for stage in [stages] if isinstance(stages, Found) else stages:
        found = stage._replace(failures=stage.failures.to(run.origin))
        if found.estimate.pf:
            yield replace(found.estimate, converged=False)
    pilot = None
    for pilot in fit(run, found, start):
        if len(pilot.failures):
            size = len(pilot.points)
            yield importance_estimate(run, pilot.failures, pilot.log_weights, size, pilot.mixture)
    if pilot is None or not (len(found.failures) or len(pilot.log_weights)):
        return None
    return found, pilot
