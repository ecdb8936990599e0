"""Estimates the first entries of ``cumulative`` on their own, where the model is cheap."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from torchrel.estimators.events import serving
from torchrel.methods.nms import NichingMixtureSampling
from torchrel.runtime.budget import BudgetExhausted
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.cumulative import LEAST_SHARE, Entry
from torchrel.runtime.run import Run

_WIDTH = 0.2
_STAGE_COV = 0.1
# The stages together may take so many times the calls that pf took.
_MOST_EXTRA_CALLS = 2
# An entry stands if its CoV is under this, or if it is sure to be under the smallest pf of use.
_ENTRY_COV = 0.15
_NEGLIGIBLE = 1e-12


def with_early_entries(run: Run) -> Iterator[Estimate]:
    """Yield the run's last estimate again, each time with more early entries re-estimated.

    Each stage samples failure by the last time whose entry rests on too few samples. That gives
    the entries down to about a twentieth of it, and leaves the rest to the next stage.
    """
    whole = run.estimate
    if not (run.steps > 1 and whole.converged and run.cheap):
        return
    sampler = serving(run.problem, NichingMixtureSampling(_STAGE_COV, width=_WIDTH))
    most_calls = (1 + _MOST_EXTRA_CALLS) * run.n_calls
    stage = run.result()
    early: list[Entry] = []
    # The estimate of pf is complete, so the end of the budget only leaves some intervals wide.
    with suppress(BudgetExhausted):
        while True:
            share = min(max(LEAST_SHARE, ((stage.cov or 0.0) / _ENTRY_COV) ** 2), 0.5)
            n_rough = sum(pf < share * stage.pf for pf in stage.cumulative)
            if not n_rough or stage.cumulative_intervals[n_rough - 1][1] < _NEGLIGIBLE:
                return
            branch = run.until(n_rough - 1)
            for estimate in sampler(branch):
                branch.report(estimate)
                if run.n_calls > most_calls and not estimate.converged:
                    return
            if not branch.estimate.converged or branch.estimate.warnings:
                return
            stage = branch.result()
            found = zip(stage.cumulative[:n_rough], stage.cumulative_intervals, strict=False)
            early[:n_rough] = [Entry(pf, *interval) for pf, interval in found]
            yield replace(whole, _early=tuple(early))
