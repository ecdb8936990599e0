"""One self-contained HTML page about a run or a sweep, for a reviewer to read."""

import base64
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import yaml
from matplotlib.figure import Figure

from torchrel.analysis import discretion, plots, sweep_table
from torchrel.analysis.design_values import own_betas
from torchrel.analysis.origin import check_origin
from torchrel.analysis.plots.answers import fit_against_data
from torchrel.analysis.plots.canvas import png
from torchrel.analysis.plots.loads import drawn_history, drawn_image
from torchrel.analysis.provenance import Provenance
from torchrel.analysis.sensitivity import largest, sensitivity
from torchrel.analysis.sweep_table import SweepTable
from torchrel.errors import InputError
from torchrel.numerics.special import beta_of
from torchrel.problem.problem import Problem
from torchrel.questions.answers import Answer, Bounds, Curve, Design, Quantile, answer_in
from torchrel.questions.parameters import describe
from torchrel.runtime.results import scenarios
from torchrel.runtime.results.documents import Json
from torchrel.runtime.results.folders import REPORT, write_file
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import describe_mode, is_clean, verdict
from torchrel.runtime.results.target import in_words, judgement, labelled, read_target

_MODES_SHOWN = 8
_SCENARIOS_SHOWN = 10
_INPUTS_SHOWN = 24
_ALIKE_LISTED = 4


def report(
    source: Result | Answer | str | PathLike[str],
    path: str | PathLike[str] | None = None,
    *,
    problem: Problem | None = None,
    target: Mapping[str, Any] | None = None,
    description: str = "",
) -> Path:
    """Write a report as one HTML file, and return its path. It makes no model call.

    The page can be passed on: it quotes no code, no command's arguments and no solver's output.

    Example::

        tr.report(result, "rod.html", problem=problem, target={"beta": 3.8, "label": "50 years"})

    Args:
        source: A result, a question's answer, or the folder of a saved result or of a sweep.
        path: The file to write. By default ``report.html``, in that folder or the current one.
        problem: The result's problem, so that the page can list its inputs. A folder from
            ``torchrel run --out`` has them already.
        target: ``{"beta": 3.8}`` or ``{"pf": 1e-5}``, for a verdict at the top. It may also hold
            a ``"label"``, such as the reference period.
        description: What the analysis is of.
    """
    source = source.result if isinstance(source, Answer) else source
    wanted = read_target(target)
    if not isinstance(source, Result | str | PathLike):
        raise InputError(f"report takes a Result or a folder, not a {type(source).__name__}.")
    folder = Path() if isinstance(source, Result) else Path(source)
    if isinstance(source, Result):
        page = _run_page(source, None, problem, wanted, description)
    elif (folder / sweep_table.FILE).exists() or (
        (folder / "runs").is_dir() and not (folder / "result.json").exists()  # unfinished
    ):
        page = _sweep_page(folder)
    else:
        page = _run_page(Result.load(folder), Provenance.load(folder), problem, wanted, description)
    file = folder / "report.html" if path is None else Path(path)
    write_file(file, page, REPORT)
    return file


def _run_page(
    result: Result,
    origin: Provenance | None,
    problem: Problem | None,
    target: float | None,
    description: str,
) -> str:
    if problem is not None:
        check_origin(result, problem)
        origin = origin or Provenance.of(problem, result)
    origin = origin or Provenance([], "")
    origin = replace(
        origin,
        target=target or origin.target,
        description=description or origin.description,
        config=discretion.without_commands(origin.config),
    )
    answer = answer_in(result)
    checks = answer._checks() if answer else []
    sampled = len(result.samples) > len(result.modes) and result.cov is not None
    shares = scenarios.shares(result, result._on_off)
    # With a target for each component, plots of the whole system would show only the likeliest.
    by_component = any(check.name != "system" for check in checks)
    sampled = sampled and not (by_component and origin.ways)
    # Distances and directions, which the indices rest on, mean nothing for an on/off input.
    indices = sensitivity(result) if sampled and not shares else None

    def of_inputs(key: str, plot: Callable[..., Figure]) -> dict[str, str | None]:
        rows = [row for row in origin.inputs if key in row]
        return {row["name"]: _picture(plot, row["name"], row[key]) for row in rows}

    return _render(
        "run.html",
        result=result,
        origin=origin,
        answer=answer and answer.rows(),
        checks=checks if by_component else [],
        tried=answer._tried() if isinstance(answer, Design) else [],
        scenarios={scenarios.describe(s): shares[s] for s in [*shares][:_SCENARIOS_SHOWN]},
        outages=_outages(shares),
        warnings=[discretion.without_output(warning) for warning in result.warnings],
        verdicts=_verdicts(result, answer, checks, origin.target),
        verdict=verdict(result),
        clean=is_clean(result),
        modes=[
            describe_mode(result, i)
            for i in range(len(result.modes))[:_MODES_SHOWN]
            if not origin.ways
        ],
        ways=_ways_shown(result, origin),
        units={row["name"]: row.get("unit", "") for row in origin.inputs},
        indices=indices,
        fits=of_inputs("fit", fit_against_data),
        histories=of_inputs("history", drawn_history),
        images=of_inputs("image", drawn_image),
        pictures={
            "answer": answer and _picture(plots.answer, answer, target=origin.target),
            "cumulative": _picture(plots.cumulative, result, target=origin.target),
            "modes": sampled and not shares and _picture(plots.modes, result),
            "sensitivities": indices and _picture(plots.sensitivities, indices),
            "convergence": sampled
            and not answer
            and _picture(plots.convergence, result, reference=origin.reference),
            "exceedance": _picture(plots.exceedance, result),
        },
    )


def _outages(shares: dict[scenarios.Scenario, float]) -> dict[str, float]:
    """The on/off inputs that take part in the most failures (Fussell and Vesely's importance)."""
    totals: Counter[str] = Counter()
    for names, share in shares.items():
        totals.update(dict.fromkeys(names, share))
    return dict(totals.most_common(_SCENARIOS_SHOWN))


def _verdicts(
    result: Result, answer: Answer | None, checks: list[Any], target: float | None
) -> list[tuple[str, bool | None, str]]:
    """For each target: a sentence that states it, whether it is met, and why."""
    verdicts = []
    for check in checks:
        name = "the system" if check.name == "system" else check.name
        stated = f"The target of {name} is {in_words(check.target or 0)}."
        verdicts.append((stated, check.met, check.reason))
    # A curve's result and a quantile's are of a problem that nobody proposes to build.
    if (
        not target
        or isinstance(answer, Curve | Quantile)
        or any(c.name == "system" for c in checks)
    ):
        return verdicts
    whose = (
        " for the greatest pf" if isinstance(answer, Bounds) else " of the system" * bool(checks)
    )
    return [*verdicts, (f"The target{whose} is {in_words(target)}.", *judgement(result, target))]


def _ways_shown(result: Result, origin: Provenance) -> list[Json]:
    """The components of a system, or else the modes, each with the inputs that count most."""
    betas = own_betas(result)
    ways = {way["name"]: way for way in origin.ways}
    named: list[Json] = [
        ways[n] | {"beta": betas.get(n)} for n in betas | result.components if n in ways
    ]
    shown = []
    for way in (named or origin.ways)[:_MODES_SHOWN]:
        alphas = way["alphas"]
        ranked = sorted(alphas, key=lambda name: -abs(alphas[name] or 0))
        shown.append(way | {"inputs": [n for n in alphas if n in ranked[:_INPUTS_SHOWN]]})
    return shown


def _sweep_page(folder: Path) -> str:
    table = discretion.discreet(SweepTable.load(folder))
    target = table.config.get("target") or {}
    scored = any(row.get("reference") for row in table.rows)
    swept = [key for key in table.labels[2:] if len({row[key] for row in table.rows}) > 1]
    curves = {key: _picture(plots.pf_against, table, key) for key in swept if not scored}
    errors = _picture(plots.error_against_calls, table)
    return _render(
        "sweep.html",
        table=table,
        target=table.target and in_words(labelled(table.target, target.get("label", ""))),
        curves=curves,
        error_picture=errors,
    )


def _picture(plot: Callable[..., Figure], *arguments: Any, **keywords: Any) -> str | None:
    """A plot as a data address, or None if there is nothing for it to show."""
    try:
        drawn = plot(*arguments, **keywords)
    except InputError:
        return None
    return "data:image/png;base64," + base64.b64encode(png(drawn, dpi=160)).decode()


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchrel.analysis"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {
        "beta": _beta,
        "point": describe,
        "share": _share,
        "scenario": scenarios.describe,
        "largest": largest,
        "merged": _merged,
        "number": _number,
        "odds": _odds,
        "yaml": _yaml,
    }
    return environment.get_template(template).render(values).lstrip()


def _number(value: Any, form: str = "") -> str:
    """``value`` in the given format, or else to four digits, written out if it is of human size."""
    if not isinstance(value, int | float):
        return "–" if value is None else str(value)
    if not math.isfinite(value):
        return "–"
    if form.endswith(("f", "%")) and abs(value) >= 1000:
        form = ".2g"
    return format(value, form or (",.0f" if 1e3 <= abs(value) < 1e7 else ".4g"))


def _beta(pf: float) -> str:
    return _number(beta_of(pf), ".2f")


def _share(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}"


def _merged(rows: list[Json]) -> list[Json]:
    """The table of inputs, with one row for a long run of them that differ only in name."""
    merged: list[Json] = []
    for _, group in groupby(rows, lambda row: row | {"name": ""}):
        alike = list(group)
        names = ", ".join(row["name"] for row in alike)
        merged += [alike[0] | {"name": names}] if len(alike) > _ALIKE_LISTED else alike
    return merged


def _odds(pf: float) -> str:
    return f"about 1 in {float(f'{1 / pf:.2g}'):,.0f}" if 1e-13 < pf < 0.1 else ""


class _Dumper(yaml.SafeDumper):
    """Writes a formula of several lines as it was typed."""

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def _yaml(config: Any) -> str:
    return yaml.dump(
        config, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
