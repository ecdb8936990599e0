"""Systems of named components, and events that are an interval of a response.

A system only calls its components. Their outputs are read and combined in ``outputs.py``, so
that a worker which runs one needs no torch.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem.model import Model, Offered, check_model, named_by, only, optional_in, read_by
from torchrel.problem.networks import call_with_networks

Component = Callable[..., Any]


@dataclass(frozen=True)
class SystemOutput:
    """Each component's name, if it has one, and output. At least ``k`` must fail."""

    k: int
    parts: list[tuple[str | None, Any]]


@dataclass(frozen=True)
class IntervalOutput:
    output: Any
    low: float
    high: float
    inside: bool


@dataclass(frozen=True)
class AnyOfOutput:
    output: Any


class Part:
    """A function that is given only the inputs that it names."""

    def __init__(self, function: Component) -> None:
        if not callable(function):
            raise InputError(f"A component must be a function, not {function!r}.")
        self.function = function
        self._names = named_by(function)
        self.scalar = isinstance(function, Model) and function.scalar
        self.pointwise = isinstance(function, Model) and function.pointwise

    def __call__(self, array: tuple[Any, ...], inputs: dict[str, Any]) -> Any:
        # Copies, since a component may change its arguments before the next one sees them.
        own = {name: _copy(value) for name, value in only(self._names, inputs).items()}
        return call_with_networks(self.function, tuple(map(_copy, array)), own)

    def check(self, offered: Offered) -> None:
        check_model(
            self.function, offered if isinstance(offered, int) else only(self._names, offered)
        )


class Composite(Model):
    """A model that only calls its parts."""

    def __init__(self, parts: list[Part]) -> None:
        self._parts = parts
        self.functions = [part.function for part in parts]
        self.scalar = any(part.scalar for part in parts)
        self.pointwise = all(part.pointwise for part in parts)
        self.names = Composite.needed_by(parts)

    def check(self, offered: Offered) -> None:
        for part in self._parts:
            part.check(offered)

    @staticmethod
    def needed_by(parts: list[Part]) -> set[str] | None:
        """The keywords that some part cannot do without, or None if one may read any."""
        read = [(read_by(part.function), optional_in(part.function)) for part in parts]
        if any(names is None for names, _ in read):
            return None
        return {name for names, spare in read for name in names or () if name not in spare}


def _copy(value: Any) -> Any:
    if hasattr(value, "clone"):
        return value.clone()
    return value.copy() if hasattr(value, "copy") else value


class System(Composite):
    """Fails when at least ``k`` of its components do. Its margin is their ``k``-th smallest."""

    def __init__(self, k: int, components: list[tuple[str | None, Component]]) -> None:
        if not components:
            raise InputError("A system needs components, such as series(shear=f, bending=g).")
        self.k = options.count("k", k)
        if self.k > len(components):
            raise InputError(f"k is {k}, but the system has only {len(components)} components.")
        self.parts = components
        super().__init__([Part(function) for _, function in components])
        self._named = [*zip((name for name, _ in components), self._parts, strict=True)]
        named: dict[str, Component] = {}
        for name, function in self.named():
            if named.setdefault(name, function) is not function:
                raise InputError(f"Two components are called {name}. Rename one.")

    def __call__(self, /, *array: Any, **inputs: Any) -> SystemOutput:
        return SystemOutput(self.k, [(name, part(array, inputs)) for name, part in self._named])

    def check(self, offered: Offered) -> None:
        for name, part in self._named:
            try:
                part.check(offered)
            except InputError as error:
                raise InputError(f"Component {name}: {error}" if name else str(error)) from None

    def identity(self) -> Any:
        return self.k, self.parts

    def __repr__(self) -> str:
        parts = ", ".join(name or repr(function) for name, function in self.parts)
        return f"System({self.k} out of {parts})"

    def named(self) -> Iterator[tuple[str, Component]]:
        for name, function in self.parts:
            if name is not None:
                yield name, function
            if isinstance(function, System):
                yield from function.named()


class Interval(Composite):
    """Fails when a response lies inside, or outside, an interval."""

    def __init__(self, response: Component, low: float, high: float, inside: bool) -> None:
        super().__init__([Part(response)])
        self.event = (low, high, inside)

    def __call__(self, /, *array: Any, **inputs: Any) -> IntervalOutput:
        return IntervalOutput(self._parts[0](array, inputs), *self.event)

    def identity(self) -> Any:
        return self.event, self.functions[0]


class AnyOf(Composite):
    """Fails when any of a function's margins does."""

    def __init__(self, margins: Component) -> None:
        super().__init__([Part(margins)])

    def __call__(self, /, *array: Any, **inputs: Any) -> AnyOfOutput:
        return AnyOfOutput(self._parts[0](array, inputs))

    def identity(self) -> Any:
        return {"any_of": self.functions[0]}


def any_of(margins: Component) -> AnyOf:
    """A limit state whose function gives ``(n, m)`` margins, over times or places.

    It fails when any one does. ``result.cumulative[k]`` is then the probability that one of the
    columns ``0..k`` fails.
    """
    if isinstance(margins, Composite):
        raise InputError("any_of takes a function. Put it inside the system, as a component.")
    return AnyOf(margins)


def series(*parts: System | Mapping[str, Component], **components: Component) -> System:
    """A limit state that fails when any component does.

    Args:
        parts: Subsystems that need no name, or dicts of components whose names are not keywords.
        components: Limit states or subsystems. Each is given only the inputs that it names.
    """
    return System(1, _listed(parts, components))


def parallel(*parts: System | Mapping[str, Component], **components: Component) -> System:
    """A limit state that fails only when every component does. See ``series``."""
    listed = _listed(parts, components)
    return System(len(listed), listed)


def k_out_of_n(
    k: int, /, *parts: System | Mapping[str, Component], **components: Component
) -> System:
    """A limit state that fails when at least ``k`` components have *failed*. See ``series``."""
    return System(k, _listed(parts, components))


def between(
    response: Component,
    low: float,
    high: float,
    *,
    failure: Literal["inside", "outside"] = "inside",
) -> Interval:
    """A limit state that fails when ``low <= response <= high``, or else outside that interval."""
    low = options.number("low", low, finite=False)
    high = options.number("high", high, finite=False)
    if low >= high:
        raise InputError(f"between: low ({low:g}) must be less than high ({high:g}).")
    if isinstance(response, Composite):
        raise InputError("between takes a response. Put it inside the system, as a component.")
    inside = options.one_of("failure", failure, ("inside", "outside")) == "inside"
    return Interval(response, low, high, inside)


def in_place_of(limit_state: Component, function: Component) -> Component:
    """A function inside the ``any_of`` or ``between`` of a limit state, unless it has its own."""
    if isinstance(function, Composite) or not isinstance(limit_state, AnyOf | Interval):
        return function
    if isinstance(limit_state, AnyOf):
        return AnyOf(function)
    return Interval(function, *limit_state.event)


def _listed(
    parts: tuple[Any, ...], components: dict[str, Component]
) -> list[tuple[str | None, Component]]:
    listed: list[tuple[str | None, Component]] = []
    for part in (*parts, components):
        if isinstance(part, System):
            listed.append((None, part))
        elif isinstance(part, Mapping):
            listed += [(str(name), function) for name, function in part.items()]
        else:
            raise InputError(f"Give {part!r} a name, as in series(shear=f, bending=g).")
    return listed
