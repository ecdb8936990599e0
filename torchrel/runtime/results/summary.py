"""A result in a few lines of text or HTML, or as one JSON object."""

import html
import math
import textwrap
from itertools import islice
from typing import Any

from torch import Tensor

from torchrel.numerics.clusters import group_means
from torchrel.numerics.tensors import named_values, norms
from torchrel.runtime.results import scenarios
from torchrel.runtime.results.record import Record, Status

LabelledRows = list[tuple[str, str]]  # each a label and its text

_FIGURES = (
    *("pf", "beta", "cov", "interval", "status"),
    *("n_calls", "n_errors", "n_lost", "n_collapses", "n_rounds"),
    *("warnings", "states", "components", "method", "seed"),
)
_MODES_SHOWN = 6
_INPUTS_SHOWN = 4
_VERDICTS = {
    Status.CONVERGED: "The method converged, but has doubts.",
    Status.BUDGET_EXHAUSTED: "Do not rely on this figure yet: the budget of model calls ran out.",
    Status.NOT_CONVERGED: "Do not rely on this figure yet: the method did not converge.",
    Status.NO_FAILURE_FOUND: "The method found no failure, so it has no estimate.",
}


def figure(value: float) -> str:
    """With a fixed number of decimals, unless that would be a long row of digits."""
    return f"{value:.3f}" if abs(value) < 1000 else f"{value:.2g}"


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


def as_text(rows: LabelledRows) -> str:
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"{label:13} ", subsequent_indent=" " * 14)
        for label, text in rows
    )


def as_html(result: Record, rows: LabelledRows) -> str:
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


def rows_of(result: Record) -> LabelledRows:
    """The summary, as a label and a text for each line."""
    low, high = result.interval()
    cov = "" if result.cov is None else f"  (CoV {figure(result.cov)})"
    likeliest = islice(scenarios.shares(result, result._on_off).items(), _MODES_SHOWN)
    rows = [
        ("pf", f"{result.pf:.3e}  (beta {result.beta:.3f})"),
        ("95% interval", "none" if (low, high) == (0, 1) else f"{low:.3e} to {high:.3e}{cov}"),
        *run_rows(result)[:2],
        *(("state", f"{name}: {p:.3e}") for name, p in result.states.items()),
        *(("component", f"{name}: {s:.1%} of failures") for name, s in result.components.items()),
        *(("scenario", f"{s:6.1%} {scenarios.describe(names)}") for names, s in likeliest),
        *(
            (f"mode {i + 1}", describe_mode(result, i))
            for i in range(len(result.modes))[:_MODES_SHOWN]
        ),
    ]
    if len(result.modes) > _MODES_SHOWN:
        rows.append(("", f"and {len(result.modes) - _MODES_SHOWN} smaller modes"))
    return rows + run_rows(result)[2:]


def run_rows(result: Record) -> LabelledRows:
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
        *((key, result.details[key]) for key in ("guide", "data", "note") if key in result.details),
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


def describe_mode(result: Record, index: int) -> str:
    """A mode's share, and the inputs that it moves furthest."""
    mode = result.modes[index]
    samples = result.samples
    rows = samples.mode == index
    ranked = mode_shifts(result)[index].abs().argsort(descending=True).tolist()
    unordered = {*result._items, *result._on_off}
    ordered = [j for j in ranked if result.names[j] not in unordered]
    shown = [result.names[j] for j in sorted(ordered[:_INPUTS_SHOWN])]
    point = mode.point
    commonest = list(scenarios.shares(result, result._on_off, rows).items())[:1]
    for names, _ in commonest:  # The mode's own point may lie in a rarer scenario.
        state = rows.new_tensor([name in names for name in result._on_off])
        own = rows & (scenarios.switched(result, result._on_off) == state).all(1)
        nearest = norms(samples.u[own][:, ordered]).argmin()
        point = named_values(result.names, samples.x[own][nearest])
    texts = [f"{name} = {point[name]:.4g}" for name in shown]
    if len(ordered) > _INPUTS_SHOWN:
        texts.append("...")
    for name in filter(result._items.get, result._items):
        shares = result._item_shares(name, samples.weights * rows)
        label = max(shares, key=shares.__getitem__)
        texts.append(f"{name} = {label} in {shares[label]:.0%}")
    for names, share in commonest:
        texts.append(f"{scenarios.describe(names)} in {share:.0%}")
    return f"{mode.share:6.1%} {'near' if shown else 'with'} {', '.join(texts)}"


def scalars(result: Record) -> dict[str, Any]:
    """The result without its arrays, as strict JSON values."""
    keys = ("cumulative", "cumulative_intervals") if result.cumulative else ()
    over_time = {key: plain(getattr(result, key)) for key in keys}
    answer = {"answer": result.details["answer"]} if "answer" in result.details else {}
    return (
        figures(result)
        | over_time
        | answer
        | {"modes": plain([vars(mode) for mode in result.modes])}
    )


def figures(result: Record) -> dict[str, Any]:
    """``scalars`` without the modes, which take time to find and room to keep."""
    figures = {key: getattr(result, key) for key in _FIGURES}
    return dict(plain(figures | {"interval": result.interval(), "status": str(result.status)}))


def plain(value: Any) -> Any:
    """``value`` in strict JSON's types, which have no NaN or infinity: those become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
