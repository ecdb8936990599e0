"""How well a method did on one problem, over independent seeds, and on many."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, geometric_mean, median, stdev
from typing import Any

from torchrel import options
from torchrel.errors import InputError
from torchrel.runtime.results.record import Status
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import figures

Results = Iterable[Result | Mapping[str, Any]]


@dataclass(frozen=True)
class Description:
    """What runs show without a reference. Shares are of the runs.

    Attributes:
        spread: The standard deviation of the estimates over their mean. None for a single run.
        median_width: Half of the 95% interval, over the estimate.
        converged: The share with that status.
        warned: The share with a warning.
    """

    runs: int
    mean_pf: float
    median_pf: float
    spread: float | None
    median_width: float
    mean_calls: float
    most_calls: int
    mean_rounds: float
    converged: float
    warned: float


@dataclass(frozen=True)
class Scores(Description):
    """What runs show against a reference.

    Attributes:
        nrmse: The root mean squared error, over the reference.
        mean_error: The mean absolute error, over the reference. ``median_error`` is its median.
        work: ``nrmse**2 * mean_calls``. It compares only methods that find the failure region.
        coverage: The share whose 95% interval holds the reference.
        silent_misses: The runs off by over a factor of 2 that say ``converged`` with no warning.
        within_factor_2: The share that are off by no more.
        non_degenerate: The share whose logarithm is within 10% (Kinnear, Eq. 3.74).
    """

    nrmse: float
    mean_error: float
    median_error: float
    work: float
    coverage: float
    silent_misses: int
    within_factor_2: float
    non_degenerate: float


@dataclass(frozen=True)
class Pooled:
    """Scores over all the runs of several problems.

    ``work`` is the geometric mean of the problems', and each median is the median of theirs.
    """

    cases: int
    runs: int
    nrmse: float
    median_error: float
    work: float
    silent_misses: int
    mean_calls: float
    mean_rounds: float
    coverage: float
    converged: float
    warned: float
    within_factor_2: float
    median_width: float


def describe(results: Results) -> Description:
    runs = _as_figures(results)
    estimates = [run["pf"] for run in runs]
    intervals = [(*run["interval"], run["pf"]) for run in runs]
    return Description(
        runs=len(runs),
        mean_pf=fmean(estimates),
        median_pf=median(estimates),
        spread=stdev(estimates) / fmean(estimates) if len(runs) > 1 and any(estimates) else None,
        median_width=median(
            (high - low) / (2 * pf) if pf else math.inf for low, high, pf in intervals
        ),
        mean_calls=fmean(run["n_calls"] for run in runs),
        most_calls=max(run["n_calls"] for run in runs),
        mean_rounds=fmean(run["n_rounds"] for run in runs),
        converged=fmean(run["status"] == Status.CONVERGED for run in runs),
        warned=fmean(bool(run["warnings"]) for run in runs),
    )


def score(results: Results, reference: float) -> Scores:
    """Score results, or the JSON objects that ``torchrel run --json`` prints for them."""
    runs = _as_figures(results)
    reference = options.positive("reference", reference)
    described = describe(runs)
    ratios = [run["pf"] / reference for run in runs]
    log_errors = [abs(math.log(ratio)) if ratio else math.inf for ratio in ratios]
    errors = [abs(ratio - 1) for ratio in ratios]
    confident = [run["status"] == Status.CONVERGED and not run["warnings"] for run in runs]
    nrmse = math.hypot(*errors) / math.sqrt(len(runs))
    return Scores(
        **vars(described),
        nrmse=nrmse,
        mean_error=fmean(errors),
        median_error=median(errors),
        work=nrmse * nrmse * described.mean_calls,
        coverage=fmean(run["interval"][0] <= reference <= run["interval"][1] for run in runs),
        silent_misses=sum(
            c and e > math.log(2) for c, e in zip(confident, log_errors, strict=True)
        ),
        within_factor_2=fmean(error <= math.log(2) for error in log_errors),
        non_degenerate=fmean(error <= 0.1 * abs(math.log(reference)) for error in log_errors),
    )


def pool(scores: Sequence[Scores]) -> Pooled:
    runs = [s.runs for s in scores]
    works = [s.work for s in scores]
    means = ("mean_calls", "mean_rounds", "coverage", "converged", "warned", "within_factor_2")
    return Pooled(
        cases=len(scores),
        runs=sum(runs),
        nrmse=math.sqrt(fmean([s.nrmse * s.nrmse for s in scores], runs)),
        median_error=median(s.median_error for s in scores),
        median_width=median(s.median_width for s in scores),
        work=geometric_mean(works) if all(works) else 0.0,
        silent_misses=sum(s.silent_misses for s in scores),
        **{name: fmean([getattr(s, name) for s in scores], runs) for name in means},
    )


def _as_figures(results: Results) -> list[Mapping[str, Any]]:
    if runs := [figures(run) if isinstance(run, Result) else run for run in results]:
        return runs
    raise InputError("There are no results to score.")
