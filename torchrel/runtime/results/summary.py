"""A result in a few lines of text or HTML, or as one JSON object."""

import html
import math
import textwrap
from typing import Any

from torch import Tensor

from torchrel.numerics.clusters import group_means
from torchrel.runtime.results.record import Record, Status

_MODES_SHOWN = 6
_INPUTS_SHOWN = 4
_VERDICTS = {
    Status.CONVERGED: "The method converged, but has doubts.",
    Status.BUDGET_EXHAUSTED: "Do not rely on this figure yet: the budget of model calls ran out.",
    Status.NOT_CONVERGED: "Do not rely on this figure yet: the method did not converge.",
    Status.NO_FAILURE_FOUND: "The method found no failure, so it has no estimate.",
}


def figure(value: float, decimals: int = 3) -> str:
    """With a fixed number of decimals, unless that would be a long row of digits."""
    return f"{value:.{decimals}f}" if abs(value) < 1000 else f"{value:.2g}"


def is_clean(result: Record) -> bool:
    """Whether the run converged, with an interval and with no warning."""
    return result.status == Status.CONVERGED and not result.warnings and result.interval() != (0, 1)


def verdict(result: Record) -> str:
    """How far to trust the result, in a sentence."""
    if is_clean(result):
        return "The method converged, and none of its checks raised a warning."
    if result.status == Status.CONVERGED and not result.warnings:
        return "The method converged, but has no measure of its own error."
    return _VERDICTS[result.status]


def summary(result: Record) -> str:
    return as_text(_rows(result))


def html_summary(result: Record) -> str:
    return as_html(result, _rows(result))


def as_text(rows: list[tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"{label:13} ", subsequent_indent=" " * 14)
        for label, text in rows
    )


def as_html(result: Record, rows: list[tuple[str, str]]) -> str:
    """A summary for a notebook, in the notebook's own colours."""
    cell = 'style="text-align: left; vertical-align: top"'
    table = "".join(
        f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(str(text))}</td></tr>"
        for label, text in rows
    )
    colour = "#009e73" if is_clean(result) else "#d55e00"
    # The classes keep MathJax from reading a name between dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="border-left: 4px solid {colour}; '
        f'padding-left: 0.8em"><b>{verdict(result)}</b><table>{table}</table></div>'
    )


def _rows(result: Record) -> list[tuple[str, str]]:
    low, high = result.interval()
    cov = "" if result.cov is None else f"  (CoV {figure(result.cov)})"
    rows = [
        ("pf", f"{result.pf:.3e}  (beta {result.beta:.3f})"),
        ("95% interval", "none" if (low, high) == (0, 1) else f"{low:.3e} to {high:.3e}{cov}"),
        *run_rows(result)[:2],
        *(("state", f"{name}: {p:.3e}") for name, p in result.states.items()),
        *(("component", f"{name}: {s:.1%} of failures") for name, s in result.components.items()),
        *((f"mode {i + 1}", _mode(result, i)) for i in range(len(result.modes))[:_MODES_SHOWN]),
    ]
    if len(result.modes) > _MODES_SHOWN:
        rows.append(("", f"and {len(result.modes) - _MODES_SHOWN} smaller modes"))
    return rows + run_rows(result)[2:]


def run_rows(result: Record) -> list[tuple[str, str]]:
    """How the run went, and what it has to add."""
    counts = {
        "lost": result.n_lost,
        "collapsed": result.n_collapses,
        "with no result": result.n_errors - result.n_lost,
    }
    errors = "".join(f", {count:,} {what}" for what, count in counts.items() if count)
    return [
        ("status", f"{result.status}  ({result.method}, seed {result.seed})"),
        (
            "model calls",
            f"{result.n_calls:,} in {result.n_rounds:,} rounds{errors}{_route(result)}",
        ),
        *(
            (key, result.details[key])
            for key in ("guide", "data", "note", "search")
            if key in result.details
        ),
        *(("warning", warning) for warning in result.warnings),
    ]


def _route(result: Record) -> str:
    route = result.details.get("route")
    if route is None:
        return ""
    text = f". The model counts as {route}, since {result.details['route_reason']}"
    return f"{text} To save calls, set expensive=True." if route == "cheap" else text


def mode_shifts(result: Record) -> Tensor:
    """Each mode's mean ``(modes, dim)`` in standard normal space."""
    return group_means(result.samples._placed(), result.samples.mode, result.samples.weights)


def _mode(result: Record, index: int) -> str:
    """A mode's share, and the inputs that it moves furthest."""
    mode, shift = result.modes[index], mode_shifts(result)[index]
    samples, ranked = result.samples, shift.abs().argsort(descending=True).tolist()
    columns = sorted([i for i in ranked if i not in samples._unordered][:_INPUTS_SHOWN])
    values = [f"{result.names[i]} = {mode.point[result.names[i]]:.4g}" for i in columns]
    for name in filter(result._items.get, result._items):
        shares = result._item_shares(name, samples.weights * (samples.mode == index))
        label = max(shares, key=shares.__getitem__)
        values.append(f"{name} = {label} in {shares[label]:.0%}")
    more = ", ..." if len(result.names) - len(result._items) > _INPUTS_SHOWN else ""
    return f"{mode.share:6.1%} near {', '.join(values)}{more}"


def scalars(result: Record) -> dict[str, Any]:
    """The result without its arrays, as strict JSON values."""
    over_time = {"cumulative": result.cumulative} if result.cumulative else {}
    answer = {"answer": result.details["answer"]} if "answer" in result.details else {}
    return (
        figures(result)
        | over_time
        | answer
        | {"modes": plain([vars(mode) for mode in result.modes])}
    )


def figures(result: Record) -> dict[str, Any]:
    """``scalars`` without the modes, which take time to find and room to keep."""
    fields = {
        "pf": result.pf,
        "beta": result.beta,
        "cov": result.cov,
        "interval": result.interval(),
        "status": str(result.status),
        "n_calls": result.n_calls,
        "n_errors": result.n_errors,
        "n_lost": result.n_lost,
        "n_collapses": result.n_collapses,
        "n_rounds": result.n_rounds,
        "warnings": result.warnings,
        "states": result.states,
        "components": result.components,
        "method": result.method,
        "seed": result.seed,
    }
    return {key: plain(value) for key, value in fields.items()}


def plain(value: Any) -> Any:
    """``value`` in strict JSON's types, which have no NaN or infinity: those become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
