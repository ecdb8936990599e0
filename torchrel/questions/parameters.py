"""A question's parameters: their ranges, the points that they allow, and functions of them."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice, pairwise, product
from typing import Any

import numpy as np
import torch

from torchrel import options
from torchrel.errors import InputError, located
from torchrel.numerics import draws
from torchrel.numerics.bisection import bisect
from torchrel.problem.model import Model
from torchrel.problem.problem import Problem, check_problem
from torchrel.problem.systems import Interval

Point = dict[str, float]
OfPoint = Callable[[Point], float]

#: More parameters than this need the gradient of pf.
FEW = 10
_MOST_VALUES = 1000
# So many points are tried against the constraints.
_CANDIDATES = 4096
_HALVINGS = 30


@dataclass(frozen=True)
class Range:
    """A parameter's bounds, and its only values if they are ``listed``.

    It is scaled by its logarithm if it is positive, as sizes are.
    """

    low: float
    high: float
    listed: tuple[float, ...] = ()

    @staticmethod
    def between(name: str, bounds: Any) -> "Range":
        pair = _plain(bounds)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f"The bounds of {name} are two numbers, (low, high), not {bounds!r}.")
        low, high = (options.number(f"A bound of {name}", bound) for bound in pair)
        if low >= high:
            raise InputError(
                f"The low bound of {name} ({low:g}) must be less than its high ({high:g})."
            )
        return Range(low, high)

    @staticmethod
    def among(values: Iterable[float]) -> "Range":
        listed = tuple(sorted(set(values)))
        return Range(listed[0], listed[-1], listed)

    def share(self, value: float) -> float:
        low = self.low
        if low == self.high:
            return 0.5
        if low <= 0:
            return (value - low) / (self.high - low)
        return math.log(max(value, 1e-3 * low) / low) / math.log(self.high / low)

    def value(self, share: float) -> float:
        if self.listed:
            return min(self.listed, key=lambda value: abs(self.share(value) - share))
        low = self.low
        if not 0 < share < 1:
            return self.high if share > 0 else low
        if low <= 0:
            return low + share * (self.high - low)
        return float(low * (self.high / low) ** share)

    def rate(self, value: float) -> float:
        """The derivative of the value by its share."""
        return self.high - self.low if self.low <= 0 else value * math.log(self.high / self.low)


@dataclass(frozen=True)
class Space:
    """The points within some ranges at which no constraint is negative.

    A *place* is a point's ``free`` parameters, as shares of their ranges.
    """

    ranges: Mapping[str, Range]
    constraints: Sequence[OfPoint] = ()

    @cached_property
    def free(self) -> list[tuple[str, Range]]:
        """The parameters whose values are not listed."""
        return [(name, own) for name, own in self.ranges.items() if not own.listed]

    def point(self, shares: Iterable[float]) -> Point:
        pairs = zip(self.ranges.items(), shares, strict=True)
        return {name: own.value(float(share)) for (name, own), share in pairs}

    def place(self, point: Point) -> Any:
        return np.array([own.share(point[name]) for name, own in self.free])

    def moved(self, point: Point, move: Any) -> Point:
        """A move is a change of place. The values that it leaves alone stay exact."""
        point = dict(point)
        for i in np.flatnonzero(move):
            name, own = self.free[i]
            point[name] = own.value(own.share(point[name]) + float(move[i]))
        return point

    def allows(self, point: Point) -> bool:
        return all(constraint(point) >= 0 for constraint in self.constraints)

    @property
    def centre(self) -> Point:
        return self.spread(1)[0]

    def spread(self, count: int) -> list[Point]:
        """From the centre on, ever more densely. Where few values are listed, points recur."""
        return list(islice(cycle(self._filling), count))

    def scan(self, count: int) -> list[Point]:
        """At most so many, that reach the bounds: a grid, or else a spread or the diagonal."""
        size = len(self.ranges)
        levels = np.linspace(0, 1, int(count ** (1 / size) + 1e-9))
        places: Iterable[Any] = product(levels, repeat=size) if len(levels) > 1 else ()
        if size > FEW:  # a spread would keep near the centre in all that adds up
            places = [[share] * size for share in np.linspace(0, 1, count)]
        points = [*filter(self.allows, map(self.point, places)), *self.spread(count)]
        return distinct(points)[:count]

    def along(self, share: float) -> Point:
        """On the line of one parameter, with all that the constraints forbid cut out."""
        starts, ends = self._stretches
        passed = (ends - starts).cumsum()
        i = min(int(passed.searchsorted(share * passed[-1])), len(passed) - 1)
        left = passed[i] - share * passed[-1]
        return self.point([max(ends[i] - left, starts[i])])

    def combinations(self) -> list[Point]:
        """Every allowed point, where all the values are listed."""
        rows = product(*(own.listed for own in self.ranges.values()))
        return [*filter(self.allows, (dict(zip(self.ranges, row, strict=True)) for row in rows))]

    def check(self, problem: Problem) -> None:
        """Refuse, before any call, a name or a value that the problem cannot take."""
        check_problem(problem, "A question")
        for name, own in self.ranges.items():
            if is_threshold(problem, name) and isinstance(problem.limit_state, Interval):
                raise InputError("between has no threshold to vary. Use a plain limit state.")
            own_value(problem, name)
            cov = name.removesuffix("std") + "cov"
            if name.endswith(".std") and cov in self.ranges:
                raise InputError(f"{name} and {cov} both set the same spread. Leave one out.")
            for value in (own.low, own.high):
                _check_point(problem, {name: value})
        if not self._filling:
            raise InputError(
                "No values within the bounds were found that meet the constraints. Each must be at "
                "least 0, and leave some room: write an equality into the model."
            )
        # At the corners a constraint may have no value, or two moments may not go together.
        for point in self.scan(2 ** min(len(self.ranges), 5)) if self.ranges else ():
            _check_point(problem, point)

    @cached_property
    def _filling(self) -> list[Point]:
        if not self.ranges:
            return [{}]
        sequence = draws.Sobol(torch.Generator("cpu").manual_seed(0), len(self.ranges))
        places = sequence.uniform(_CANDIDATES if self.constraints else 128).tolist()
        return distinct(filter(self.allows, map(self.point, [[0.5] * len(places[0]), *places])))

    @cached_property
    def _stretches(self) -> Any:
        """The first and the last place of each run of allowed ones, as two rows."""

        def allowed(share: float) -> bool:
            return self.allows(self.point([share]))

        places = sorted({*np.linspace(0, 1, _CANDIDATES), *self.place(self.centre)})
        edges = [
            bisect(allowed, *(pair if allowed(pair[0]) else pair[::-1]), _HALVINGS)[0]
            for pair in pairwise(places)
            if allowed(pair[0]) != allowed(pair[1])
        ]
        return np.reshape([0.0] * allowed(0) + edges + [1.0] * allowed(1), (-1, 2)).T


def distinct(points: Iterable[Point]) -> list[Point]:
    return [*{tuple(point.values()): point for point in points}.values()]


def describe(point: Point) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in point.items())


def is_threshold(problem: Problem, name: str) -> bool:
    return name == "threshold" and name not in problem.inputs.constants


def own_value(problem: Problem, name: str) -> float:
    """A parameter's value in the problem as it was given."""
    if is_threshold(problem, name):
        return problem.threshold
    if name in problem.inputs.given and name not in problem.inputs.constants:
        raise InputError(
            f"{name} is random, and a parameter is a number. Name a constant, or a moment such as "
            f"{name}.mean."
        )
    return problem.inputs.parameter(name)


def _check_point(problem: Problem, point: Point) -> None:
    with located(f"The problem cannot take {describe(point)}. "):
        problem.varied(point)


def _plain(values: Any) -> Any:
    return values.tolist() if isinstance(values, np.ndarray | torch.Tensor) else values


def read_name(name: Any) -> str:
    if not isinstance(name, str):
        raise InputError(f'A parameter is one name, such as "size" or "load.mean", not {name!r}.')
    return name


def read_values(what: str, values: Any) -> list[float]:
    values = _plain(values)
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else ()
    numbers = [options.number(f"Each of {what}", value) for value in listed]
    if not 0 < len(numbers) <= _MOST_VALUES:
        raise InputError(f"{what} must list 1 to {_MOST_VALUES} numbers, not {values!r}.")
    return numbers


def read_ranges(bounds: Any, choices: Any = None, most: int = FEW) -> dict[str, Range]:
    """Those of ``bounds``, and then those of ``choices``."""
    bounds = {} if bounds is None else bounds
    choices = {} if choices is None else choices
    if not isinstance(choices, Mapping):
        raise InputError(f'choices is a dict, such as {{"size": [10, 12, 16]}}, not {choices!r}.')
    for name, own in choices.items():
        if isinstance(own, Mapping):  # its values, such as prices, would be dropped in silence
            raise InputError(f"The choices of {name} must list numbers, not {own!r}.")
    if not isinstance(bounds, Mapping) or not 0 < len(bounds) + len(choices) <= most:
        raise InputError(
            f'bounds must hold 1 to {most} parameters, as {{"size": (1, 4)}}. A design '
            'may also list the values of some, as choices={"size": [1, 2, 4]}.'
        )
    for name in (*bounds, *choices):
        read_name(name)
    for name in bounds.keys() & choices.keys():
        raise InputError(f"{name} has both bounds and choices. Leave one out.")
    return {name: Range.between(name, own) for name, own in bounds.items()} | {
        name: Range.among(read_values(f"the choices of {name}", own))
        for name, own in choices.items()
    }


def of_point(what: str, function: Any, ranges: Mapping[str, Range]) -> OfPoint:
    """A user's function of the parameters, tried once so that a fault shows before any call.

    It takes them by name, or else in order, or else as one dict.
    """
    ways = _ways_to_call(what, function, [*ranges])

    def at(point: Point) -> float:
        errors = []
        for way in ways:
            try:
                value = way(point)
                number = options.number(f"The value of {what}", float(value))
            except Exception as error:
                errors.append(error)
                continue
            if "bool" in str(getattr(value, "dtype", type(value))):  # False would pass for 0
                raise InputError(
                    f"{what} must give a number, and not true or false. Write a <= b as b - a, "
                    "with one comparison to a constraint."
                )
            return number
        # A dict in place of a number, or the reverse, raises a TypeError that hides the cause.
        cause = next((error for error in errors if not isinstance(error, TypeError)), errors[0])
        raise InputError(
            f"{what} must take {', '.join(ranges)} and give a number, but at {describe(point)} it "
            f"raised {cause!r}."
        ) from cause

    at({name: own.value(0.5) for name, own in ranges.items()})
    return at


def _ways_to_call(what: str, function: Any, names: list[str]) -> list[OfPoint]:
    """By name, ``load_mean`` may stand for ``load.mean``."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a function of the parameters, not {function!r}."
        ) from None

    def takes(*values: Any, **keywords: Any) -> bool:
        try:
            return bool(signature.bind(*values, **keywords))
        except TypeError:
            return False

    taken = signature.parameters
    if isinstance(function, Model) or any(p.kind is p.VAR_KEYWORD for p in taken.values()):
        return [lambda point: function(**point)]
    spelt = {name.replace(".", "_"): name for name in names} | {name: name for name in names}
    named = {key: spelt[key] for key in taken if key in spelt}
    in_order = all(named.get(key, name) == name for key, name in zip(taken, names, strict=False))
    ways: list[OfPoint] = []
    if (named or not taken) and takes(**named):
        ways.append(lambda point: function(**{key: point[name] for key, name in named.items()}))
    elif in_order and takes(*names):
        ways.append(lambda point: function(*map(point.get, names)))
    if len(taken) == 1:
        ways.append(lambda point: function(dict(point)))
    if ways:
        return ways
    raise InputError(
        f"{what} takes ({', '.join(taken)}), but the parameters are {', '.join(names)}. Take them "
        "by those names, with _ for a dot, or all in that order, or as one dict."
    )
