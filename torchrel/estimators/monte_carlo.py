"""Counting failures among draws from the inputs."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Count, Spread
from torchrel.runtime.run import Run, random_points

_FIRST_BATCH = 128
_NUMBERS_A_BATCH = 400_000
_CALLS_WITHOUT_A_BUDGET = 10_000_000
_FAILURES_KEPT = 10_000
_SCRAMBLES = 16
_PILOT_SIZE = 40
_PILOT_FAILURES = 8


def monte_carlo(run: Run, target_cov: float, *, sobol: bool = False) -> Iterator[Estimate]:
    """Batches of independent or Sobol points, until the target is met."""
    sobol = sobol and run.remaining >= _SCRAMBLES
    streams = [draws.Sobol(run.generator, run.dim) for _ in range(_SCRAMBLES if sobol else 0)]
    hits = torch.zeros(len(streams) or 1, dtype=torch.long, device=run.device)
    kept = random_points(run, 0)
    limit = math.inf if run.max_calls else _CALLS_WITHOUT_A_BUDGET
    trials = 0
    wanted = _FIRST_BATCH
    while trials < limit:
        largest = min(max(_FIRST_BATCH, _NUMBERS_A_BATCH // run.dim), limit - trials)
        each = max(1, run.affordable(int(min(wanted, largest))) // len(hits))
        if streams:
            u = torch.cat([stream.normal(each) for stream in streams])
        else:
            u = random_points(run, each)
        failed = run.evaluate(u) <= 0
        hits = hits + failed.view(len(hits), each).sum(1)
        trials += len(u)
        if len(kept) < _FAILURES_KEPT:
            kept = torch.cat([kept, u[failed]])
        estimate = replace(_tally(hits, trials), failures=Failures(kept))
        cov = math.inf if estimate.cov is None else estimate.cov
        yield replace(estimate, converged=cov <= target_cov)
        if cov <= target_cov:
            return
        # At most double, since a CoV from few failures may ask for far too many.
        needed = trials * min((cov / target_cov) ** 2 - 1, 1)
        wanted = trials if streams else max(math.ceil(needed), trials // 20)


def _tally(hits: Tensor, trials: int) -> Estimate:
    """The estimate from the failures counted in each of some equally long streams."""
    total = int(hits.sum())
    pf = total / trials
    streams = len(hits)
    if streams > 1 and min(total, trials - total) >= 4 * streams:
        # Counts are whole numbers, so streams can agree by chance: allow for that rounding.
        cov = math.sqrt((float(hits.double().var()) + 1 / 4) * streams) / total
        return Estimate(pf, cov, Spread.from_cov(cov, streams - 1))
    return Estimate(pf, math.sqrt((1 - pf) / total) if total else None, Count(total, trials))


def check_rarity(run: Run, target_cov: float) -> Generator[Estimate, None, bool]:
    """Whether failure is rare. If a pilot shows that it is not, Monte Carlo finishes the run.

    For methods that are built on a safe origin or a small probability::

        if not (yield from check_rarity(run, target_cov)):
            return
    """
    failed = run.evaluate(random_points(run, run.affordable(_PILOT_SIZE))) <= 0
    yield _tally(failed.sum()[None], len(failed))
    if failed.sum() < _PILOT_FAILURES:
        return True
    for estimate in monte_carlo(run, target_cov):
        yield replace(estimate, details={"note": "Failure is common, so Monte Carlo was used."})
    return False
