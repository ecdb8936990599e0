"""How well a method did on one problem, over independent seeds."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean, median
from typing import Any

from torchrel.errors import InputError
from torchrel.runtime.result import Result, Status
from torchrel.runtime.summary import scalars


@dataclass(frozen=True)
class Scores:
    """Shares are of the runs.

    Attributes:
        nrmse: The root mean squared error, over the reference.
        mean_error: The mean absolute error, over the reference. ``median_error`` is its median.
        work: ``nrmse**2 * mean_calls``. It compares only methods that find the failure region.
        coverage: The share whose 95% interval holds the reference.
        median_width: Half of the 95% interval, over the estimate.
        silent_misses: The runs off by over a factor of 2 that say ``converged`` with no warning.
        warned: The share with a warning.
        within_factor_2: The share that are off by no more.
        non_degenerate: The share whose logarithm is within 10% (Kinnear, Eq. 3.74).
    """

    runs: int
    mean_pf: float
    median_pf: float
    nrmse: float
    mean_error: float
    median_error: float
    mean_calls: float
    mean_rounds: float
    work: float
    coverage: float
    median_width: float
    silent_misses: int
    warned: float
    within_factor_2: float
    non_degenerate: float


def score(results: Iterable[Result | Mapping[str, Any]], reference: float) -> Scores:
    """Score results, or the JSON objects that ``torchrel run --json`` prints for them."""
    runs = [scalars(run) if isinstance(run, Result) else run for run in results]
    if not runs:
        raise InputError("There are no results to score.")
    ratios = [run["pf"] / reference for run in runs]
    log_errors = [abs(math.log(ratio)) if ratio else math.inf for ratio in ratios]
    confident = [run["status"] == Status.CONVERGED and not run["warnings"] for run in runs]
    intervals = [(*run["interval"], run["pf"]) for run in runs]
    nrmse = math.sqrt(fmean((ratio - 1) ** 2 for ratio in ratios))
    mean_calls = fmean(run["n_calls"] for run in runs)
    return Scores(
        runs=len(runs),
        mean_pf=reference * fmean(ratios),
        median_pf=reference * median(ratios),
        nrmse=nrmse,
        mean_error=fmean(abs(ratio - 1) for ratio in ratios),
        median_error=median(abs(ratio - 1) for ratio in ratios),
        mean_calls=mean_calls,
        mean_rounds=fmean(run["n_rounds"] for run in runs),
        work=nrmse**2 * mean_calls,
        coverage=fmean(low <= reference <= high for low, high, _ in intervals),
        median_width=median(
            (high - low) / (2 * pf) if pf else math.inf for low, high, pf in intervals
        ),
        silent_misses=sum(
            c and e > math.log(2) for c, e in zip(confident, log_errors, strict=True)
        ),
        warned=fmean(bool(run["warnings"]) for run in runs),
        within_factor_2=fmean(error <= math.log(2) for error in log_errors),
        non_degenerate=fmean(error <= 0.1 * abs(math.log(reference)) for error in log_errors),
    )
