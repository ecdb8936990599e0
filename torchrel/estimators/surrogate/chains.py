"""The one fallback: subset simulation, with chains that are many and short."""

import math
from collections.abc import Generator
from dataclasses import replace

from torchrel.estimators.levels import level_estimate, mean_of
from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.kernels import PCN
from torchrel.sampling.levels import Level, reached_failure, subset_levels
from torchrel.sampling.points import Margin, Points

# Each level then takes four rounds, and one sample of it has about this relative variance.
_LEVEL_PROBABILITY, _LEVEL_VARIANCE, _MOST_LEVELS = 0.2, 20.0, 28
_NUMBERS_A_LEVEL, _MOST_REPEATS = 20_000_000, 12


def chains(
    run: Run, margin: Margin, dim: int, pf: float, target_cov: float
) -> Generator[Estimate, None, Estimate]:
    """One run that is sized for about this ``pf``, or several where memory has no room for it."""
    levels = min(max(math.log(pf) / math.log(_LEVEL_PROBABILITY), 1), 10)
    walker, done = replace(Walker.of(run, PCN()), margin=margin), list[Estimate]()
    size = min(levels * _LEVEL_VARIANCE / target_cov**2, run.remaining / (levels + 2))
    # Repeats add rounds, so a run that can do without them is given more memory.
    most = _NUMBERS_A_LEVEL * (3.5 if size * dim < 5 * _NUMBERS_A_LEVEL and dim < size else 1) / dim
    n = int(max(20, min(size, most)))
    while True:
        for level in subset_levels(
            _first(walker, n, dim), walker, _LEVEL_PROBABILITY, _MOST_LEVELS
        ):
            latest = level_estimate(level, reached_failure(level, _LEVEL_PROBABILITY))
            if not done:
                yield replace(latest, converged=False)
        del level  # the memory is needed for the next run
        done = [*(replace(earlier, failures=None) for earlier in done), latest]
        mean = latest if len(done) == 1 else mean_of(done)
        mean = replace(mean, converged=mean.cov is not None and mean.cov <= 1.2 * target_cov)
        yield mean
        if mean.converged or mean.cov is None or len(done) == _MOST_REPEATS:
            return mean


def _first(walker: Walker, n: int, dim: int) -> Level:
    return Level.first(Points.at(draws.normal(walker.generator, n, dim), walker.margin))
