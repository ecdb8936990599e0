"""Plain Monte Carlo, with independent or Sobol points."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torchrel import options
from torchrel.estimators.base import Estimator
from torchrel.numerics import draws
from torchrel.runtime.error_bars import Count, Spread
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.run import Run

_FIRST_BATCH = 128
_NUMBERS_A_BATCH = 400_000
_CALLS_WITHOUT_A_BUDGET = 10_000_000
_FAILURES_KEPT = 10_000
_SCRAMBLES = 16
_PILOT_SIZE, _PILOT_FAILURES = 40, 8


class MonteCarlo(Estimator):
    """Plain Monte Carlo: it assumes nothing, and needs about ``1 / (pf * target_cov**2)`` calls.

    It stops at ``max_calls``, or at ten million calls if there is no budget.

    Args:
        target_cov: The coefficient of variation at which to stop.
        sampler: ``"sobol"`` spreads the points evenly, which helps in few dimensions. Its error
            comes from 16 independent scrambles.
    """

    name = "mc"

    def __init__(
        self, target_cov: float = 0.05, sampler: Literal["random", "sobol"] = "random"
    ) -> None:
        super().__init__()
        self.target_cov = options.positive("target_cov", target_cov)
        self.sampler = options.one_of("sampler", sampler, ("random", "sobol"))

    def forward(self, run: Run) -> Iterator[Estimate]:
        sobol = self.sampler == "sobol" and run.remaining >= _SCRAMBLES
        streams = [draws.Sobol(run.generator, run.dim) for _ in range(_SCRAMBLES if sobol else 0)]
        hits = torch.zeros(len(streams) or 1, dtype=torch.long, device=run.device)
        kept = draws.normal(run.generator, 0, run.dim)
        limit = math.inf if run.max_calls else _CALLS_WITHOUT_A_BUDGET
        trials, wanted = 0, _FIRST_BATCH
        while trials < limit:
            largest = min(max(_FIRST_BATCH, _NUMBERS_A_BATCH // run.dim), limit - trials)
            each = max(1, run.affordable(int(min(wanted, largest))) // len(hits))
            if streams:
                u = torch.cat([stream.normal(each) for stream in streams])
            else:
                u = draws.normal(run.generator, each, run.dim)
            failed = run.evaluate(u) <= 0
            hits, trials = hits + failed.view(len(hits), each).sum(1), trials + len(u)
            if len(kept) < _FAILURES_KEPT:
                kept = torch.cat([kept, u[failed]])
            estimate = replace(_tally(hits, trials), failures=Failures(kept))
            cov = math.inf if estimate.cov is None else estimate.cov
            yield replace(estimate, converged=cov <= self.target_cov)
            if cov <= self.target_cov:
                return
            # At most double, since a CoV from few failures may ask for far too many.
            needed = trials * min((cov / self.target_cov) ** 2 - 1, 1)
            wanted = trials if streams else max(math.ceil(needed), trials // 20)


def _tally(hits: Tensor, trials: int) -> Estimate:
    """The estimate from the failures counted in each of some equally long streams."""
    total = int(hits.sum())
    pf = total / trials
    if len(hits) > 1 and min(total, trials - total) >= 4 * len(hits):
        # Counts are whole numbers, so streams can agree by chance: allow for that rounding.
        cov = math.sqrt((float(hits.double().var()) + 1 / 4) * len(hits)) / total
        return Estimate(pf, cov, Spread.from_cov(cov, len(hits) - 1))
    return Estimate(pf, math.sqrt((1 - pf) / total) if total else None, Count(total, trials))


def check_rarity(run: Run, target_cov: float) -> Generator[Estimate, None, bool]:
    """Whether failure is rare. If a pilot shows that it is not, Monte Carlo finishes the run.

    For methods that are built on a safe origin or a small probability::

        if not (yield from check_rarity(run, target_cov)):
            return
    """
    failed = run.evaluate(draws.normal(run.generator, run.affordable(_PILOT_SIZE), run.dim)) <= 0
    yield _tally(failed.sum()[None], len(failed))
    if failed.sum() < _PILOT_FAILURES:
        return True
    for estimate in MonteCarlo(target_cov)(run):
        yield replace(estimate, details={"note": "Failure is common, so Monte Carlo was used."})
    return False
