"""Turns the records of a sweep's runs into the rows of its table."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, fields
from statistics import fmean
from typing import Any

from torchrel.analysis.sweep_table import Row
from torchrel.benchmarks.scores import Scores, describe, pool, score
from torchrel.numerics.special import beta_of
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.results.target import meets
from torchrel.sweeps.records import Record


def row(
    labels: dict[str, Any], records: Sequence[Record], failed: int, reference: float | None
) -> Row:
    """One case over its seeds. It has errors and coverage only if the problem has a reference."""
    head = labels | {"runs": len(records), "failed": failed}
    if not records:
        return head
    results = [record["result"] for record in records]
    figures = asdict(score(results, reference) if reference else describe(results))
    low, high = _interval(results, figures["mean_pf"], figures["spread"])
    beta = beta_of(figures["mean_pf"])
    times = {key: fmean(r[key] for r in records) for key in ("cpu_seconds", "wall_seconds")}
    return head | figures | {"reference": reference, "low": low, "high": high, "beta": beta} | times


def verdict(row: Row, target: float) -> str | None:
    """Whether a case meets a target, by its interval."""
    if not row["runs"]:
        return None
    met = meets((row["low"], row["high"]), target)
    return "not met" if met is False else "met" if met and not row["warned"] else "undecided"


def _interval(results: Sequence[Any], pf: float, spread: float | None) -> tuple[float, float]:
    """The 95% interval of the mean, from the scatter of the runs, or else from their own."""
    if spread:
        return Spread.from_cov(spread / math.sqrt(len(results)), len(results) - 1).interval(
            pf, 0.95
        )
    lows, highs = zip(*(result["interval"] for result in results), strict=True)
    return min(lows), max(highs)


def pooled(rows: Sequence[Row], labels: Sequence[str]) -> list[Row]:
    """Each method and its settings, over the problems that have a reference."""
    settings = [label for label in labels if label.partition(".")[0] != "problem"]
    groups = defaultdict(list)
    for one in rows:
        groups[tuple(one.get(label) for label in settings)].append(one)
    table = []
    for values, group in groups.items():
        if scored := [one for one in group if one.get("reference")]:
            scores = [Scores(**{f.name: one[f.name] for f in fields(Scores)}) for one in scored]
            seconds = fmean([one["cpu_seconds"] for one in scored], [s.runs for s in scores])
            table.append(
                dict(zip(settings, values, strict=True))
                | asdict(pool(scores))
                | {"failed": sum(one["failed"] for one in group), "cpu_seconds": seconds}
            )
    return table
