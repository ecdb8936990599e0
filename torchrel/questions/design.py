"""The parameters at which a problem meets its targets, and the cheapest such."""

import inspect
import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem.model import Model
from torchrel.problem.problem import Problem
from torchrel.problem.systems import System
from torchrel.questions.answers import Design, Question, passing
from torchrel.questions.cheapest import Cheapest
from torchrel.questions.family import Family, Point, Range, check_parameters, index_of
from torchrel.questions.roots import Readings, Root
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.target import in_words, target_pf
from torchrel.runtime.run import Run

Targets = float | Mapping[str, float] | None

_MOST_PARAMETERS = 10
# A design whose pf is within this share of its target, or within its own error, has met it.
_SLACK = 0.04
_SCANNED, _MOST_CORRECTIONS = 7, 4


def design(
    problem: Problem,
    bounds: Mapping[str, tuple[float, float]],
    *,
    pf: Targets = None,
    beta: Targets = None,
    cost: Callable[..., float] | None = None,
    target_cov: float = 0.05,
    **run: Any,
) -> Design:
    """The value of one parameter that meets a target, or the cheapest values of up to ten.

    Args:
        bounds: Each parameter's lowest and highest value. A parameter is a constant's name, a
            moment such as ``"load.mean"``, or ``"threshold"``.
        pf: The target, or a dict with one for each component. Or else ``beta``, likewise.
        cost: A function of the parameters: by their names, or else in the order of ``bounds``.
        target_cov: That of the last estimate, which verifies the design.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    return Design(
        DesignQuestion(bounds, read_targets(pf, beta), cost, target_cov).ask(problem, run)
    )


def read_targets(pf: Targets, beta: Targets) -> dict[str | None, float]:
    """Each component's pf, or the whole's under None."""
    if isinstance(pf, Mapping) and pf and beta is None:
        return {part: target_pf(pf=value) for part, value in pf.items()}
    if isinstance(beta, Mapping) and beta and pf is None:
        return {part: target_pf(beta=value) for part, value in beta.items()}
    return {None: target_pf(pf, beta)}


class DesignQuestion(Question):
    name = "design"

    def __init__(
        self,
        bounds: Mapping[str, Any],
        targets: dict[str | None, float],
        cost: Callable[..., float] | None,
        target_cov: float,
    ) -> None:
        super().__init__(target_cov)
        if not isinstance(bounds, Mapping) or not 0 < len(bounds) <= _MOST_PARAMETERS:
            raise InputError(
                f'bounds must hold 1 to {_MOST_PARAMETERS} parameters, as {{"size": (1, 4)}}.'
            )
        if cost is None and len(bounds) > 1:
            raise InputError("Many designs of several parameters meet a target. Give a cost.")
        self.bounds, self.targets = {name: _range(name, b) for name, b in bounds.items()}, targets
        self._cost = None if cost is None else _by_point(cost, self.bounds)
        self._wanted = {part: -float(special.ndtri(pf)) for part, pf in targets.items()}

    def check(self, problem: Problem) -> None:
        check_parameters(problem, self.bounds)
        if isinstance(system := problem.limit_state, System):
            for part in self.targets.keys() - {None}:
                options.one_of("component", part, dict(system.named()))

    def blank(self) -> dict[str, Any]:
        return self._answer(dict.fromkeys(self.bounds, math.nan), {})

    def solve(self, run: Run, answer: dict[str, Any]) -> Generator[Estimate, None, Estimate]:
        family = Family(run, self.bounds, {name: r.value(0.5) for name, r in self.bounds.items()})
        alone = self._cost is None and len(self.targets) == 1
        point, found = yield from (self._one if alone else self._cheapest)(family, answer)
        if None not in found:
            found[None] = yield from family.estimates(point, None, self.target_cov)
        answer.update(self._answer(point, found))
        whole = found[None]
        doubts = [f"{part}: {w}" for part, e in found.items() if part for w in e.warnings]
        if missed := [part for part in self.targets if self._excess(part, found[part]) > 0]:
            doubts.append(
                "No design that meets the target was found within the bounds. This is the nearest: "
                f"{missed[0] or 'it'} has {in_words(found[missed[0]].pf)}. Widen the bounds."
            )
        converged = not missed and all(e.converged or not e.pf for e in found.values())
        return replace(whole, converged=converged, warnings=(*whole.warnings, *doubts))

    def _one(
        self, family: Family, answer: dict[str, Any]
    ) -> Generator[Estimate, None, tuple[Point, dict[str | None, Estimate]]]:
        """The first value, from the low bound, at which the index crosses the wanted one."""
        ((name, own),), ((part, wanted),) = self.bounds.items(), self._wanted.items()
        readings = Readings(wanted, (0.0, 1.0), 4.0)
        root = Root(family, lambda share: {name: own.value(share)}, part, readings, 0.5)

        def noted(estimate: Estimate) -> Estimate:
            answer.update(self._answer(root.point(root.place), {part: estimate}))
            return estimate

        # Another mode may govern further on, so the whole range is looked at, twice.
        for _ in range(2):
            readings.taken, readings.bounds = [], (0.0, 1.0)
            for share in np.linspace(0, 1, _SCANNED if family.sketchable else 3).tolist():
                if family.sketchable:
                    readings.add(share, family.sketch(root.point(share), part).beta)
                else:
                    readings.add(
                        share, index_of((yield from family.estimates(root.point(share), part, 0.3)))
                    )
            root.place = readings.next_place() if readings.bracket else readings.nearest[0]
            yield from map(noted, root.sketched())
            if not family.sketchable:
                break
        estimate, met = yield from passing(root.checked(self.target_cov, _SLACK), noted)
        if not met and (best := _best_of(readings)) != root.place:
            root.place = best
            estimate = yield from passing(
                family.estimates(root.point(best), part, self.target_cov), noted
            )
        if not met and estimate.pf <= self.targets[part]:
            note = "No value within the bounds has just the target's pf. This one is safer."
            estimate = replace(estimate, details=estimate.details | {"note": note})
        return root.point(root.place), {part: estimate}

    def _cheapest(
        self, family: Family, answer: dict[str, Any]
    ) -> Generator[Estimate, None, tuple[Point, dict[str | None, Estimate]]]:
        # With no cost, the least value of the one parameter that meets every target.
        cost = self._cost or (lambda point: sum(point.values()))
        search, found = (
            Cheapest(family, self.bounds, cost, self._wanted),
            dict[str | None, Estimate](),
        )

        def noted(estimate: Estimate) -> Estimate:
            answer.update(self._answer(search.point(), found))
            return estimate

        yield from passing(search.descend(), noted)
        for corrections in range(_MOST_CORRECTIONS + 1):
            point, moved = search.point(), False
            for part in self._wanted:
                found[part] = yield from passing(
                    family.estimates(point, part, self.target_cov), noted
                )
                binds = search.betas[part] < self._wanted[part] + 0.02
                miss = math.log(max(found[part].pf, 1e-300) / self.targets[part])
                moved |= self._excess(part, found[part]) > 0 or (
                    binds and miss < -_SLACK - 3 * (found[part].cov or 0)
                )
            if not moved or corrections == _MOST_CORRECTIONS:
                break
            for part in found if family.sketchable else ():
                search.offsets[part] = (
                    index_of(found[part]) - family.sketch(point, part, sharp=True).beta
                )
            before, checked = search.place, dict(found)
            found.clear()
            yield from passing(search.descend(0.1), noted)
            if np.abs(search.place - before).max() < 1e-6:  # it is held by its bounds
                return point, checked
        return point, found

    def _excess(self, part: str | None, estimate: Estimate) -> float:
        """How far a pf lies above its target, beyond its error. It is at most 0 if that is met."""
        allowed = max(_SLACK, 1.5 * (estimate.cov or 0))
        return estimate.pf - self.targets[part] * math.exp(1.05 * allowed)

    def _answer(self, point: Point, found: Mapping[str | None, Estimate]) -> dict[str, Any]:
        checks: list[dict[str, Any]] = [{"part": p, "target": pf} for p, pf in self.targets.items()]
        for check in checks:
            if (estimate := found.get(check["part"])) is not None:
                interval = estimate.uncertainty.interval(estimate.pf, 0.95)
                check.update(pf=estimate.pf, interval=None if interval == (0, 1) else interval)
        known = self._cost is not None and not math.isnan(sum(point.values()))
        return {
            "values": point,
            "cost": self._cost(point) if self._cost and known else None,
            "checks": checks,
        }


def _best_of(readings: Readings) -> float:
    """The place that meets the target most narrowly, or else the one that comes nearest."""
    meeting = [reading for reading in readings.taken if reading[1] >= readings.wanted]
    return min(meeting, key=lambda reading: reading[1])[0] if meeting else readings.nearest[0]


def _range(name: str, bounds: Any) -> Range:
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise InputError(f"The bounds of {name} are two numbers, (low, high), not {bounds!r}.")
    low, high = (options.number(f"A bound of {name}", bound) for bound in bounds)
    if low >= high:
        raise InputError(
            f"The low bound of {name} ({low:g}) must be less than its high ({high:g})."
        )
    return Range(low, high)


def _by_point(cost: Callable[..., Any], ranges: Mapping[str, Range]) -> Callable[[Point], float]:
    """The cost as a function of a point, tried once so that a fault shows before any call."""
    try:
        taken = inspect.signature(cost).parameters
    except (TypeError, ValueError):
        raise InputError(f"cost must be a function of the parameters, not {cost!r}.") from None
    takes_any = isinstance(cost, Model) or any(p.kind is p.VAR_KEYWORD for p in taken.values())
    named = ranges.keys() if takes_any else ranges.keys() & taken.keys()
    by_name = takes_any or all(
        name in ranges or p.default is not p.empty for name, p in taken.items()
    )

    def at(point: Point) -> float:
        try:
            value = float(
                cost(**{n: point[n] for n in named}) if by_name else cost(*point.values())
            )
        except Exception as error:
            raise InputError(
                f"cost must take {', '.join(ranges)} and give a number, but it raised {error!r}."
            ) from error
        return options.number("The cost", value)

    at({name: own.value(0.5) for name, own in ranges.items()})
    return at
