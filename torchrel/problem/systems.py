"""Systems of named components, and events that are an interval of a response.

A system only calls its components. Their outputs are read and combined in ``outputs.py``, so
that a worker which runs one needs no torch.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from torchrel import options
from torchrel.errors import InputError, located
from torchrel.problem.model import (
    Function,
    Model,
    Offered,
    check_model,
    is_pointwise,
    named_by,
    only,
    optional_in,
    read_by,
)
from torchrel.problem.networks import call_with_networks

_Labelled = list[tuple[str | None, Function]]


@dataclass(frozen=True)
class PartOutputs:
    """What a composite returns: its class, the ``rule`` that joins its parts, and their outputs."""

    kind: type
    rule: Any
    outputs: list[Any]


class Part:
    """A function that is given only the inputs that it names."""

    def __init__(self, function: Function) -> None:
        if not callable(function):
            raise InputError(f"A component must be a function, not {function!r}.")
        self.function = function
        self._names = named_by(function)
        self.scalar = isinstance(function, Model) and function.scalar
        read = read_by(function)
        #: The keywords that it cannot do without, or None if it may read any.
        self.needs = None if read is None else set(read) - optional_in(function)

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

    def __init__(self, functions: list[Function], rule: Any = None) -> None:
        self.functions = functions
        self._rule = rule
        self._parts = [Part(function) for function in functions]
        self.scalar = any(part.scalar for part in self._parts)
        self.pointwise = all(map(is_pointwise, functions))
        needs: list[Any] = [part.needs for part in self._parts]
        self.names = None if None in needs else set().union(*needs)

    def __call__(self, /, *array: Any, **inputs: Any) -> PartOutputs:
        return PartOutputs(type(self), self._rule, [part(array, inputs) for part in self._parts])

    def check(self, offered: Offered) -> None:
        for part in self._parts:
            part.check(offered)


def leaves_of(model: Any) -> Iterator[Any]:
    """The functions, formulas and commands that a model is made of."""
    if isinstance(model, Composite):
        for function in model.functions:
            yield from leaves_of(function)
    else:
        yield model


def _copy(value: Any) -> Any:
    if hasattr(value, "clone"):
        return value.clone()
    return value.copy() if hasattr(value, "copy") else value


class System(Composite):
    """Fails when at least ``k`` of its components do. Its margin is their ``k``-th smallest."""

    def __init__(self, k: int, components: _Labelled) -> None:
        if not components:
            raise InputError("A system needs components, such as series(shear=f, bending=g).")
        self.k = options.count("k", k)
        if self.k > len(components):
            raise InputError(f"k is {k}, but the system has only {len(components)} components.")
        self.parts = components
        self.labels, functions = zip(*components, strict=True)
        super().__init__([*functions], (self.k, self.labels))
        named: dict[str, Function] = {}
        for name, function in self.named():
            if named.setdefault(name, function) is not function:
                raise InputError(f"Two components are called {name}. Rename one.")

    def check(self, offered: Offered) -> None:
        for name, part in zip(self.labels, self._parts, strict=True):
            with located(f"Component {name}: " if name else ""):
                part.check(offered)

    def identity(self) -> Any:
        return self.k, self.parts

    def __repr__(self) -> str:
        parts = ", ".join(name or repr(function) for name, function in self.parts)
        return f"System({self.k} out of {parts})"

    def named(self) -> Iterator[tuple[str, Function]]:
        for name, function in self.parts:
            if name is not None:
                yield name, function
            if isinstance(function, System):
                yield from function.named()


class Interval(Composite):
    """Fails when a response lies inside, or outside, an interval."""

    def __init__(self, response: Function, event: tuple[float, float, bool]) -> None:
        super().__init__([response], event)
        self.event = event

    def identity(self) -> Any:
        return self.event, self.functions[0]


class AnyOf(Composite):
    """Fails when any of a function's margins does."""

    def identity(self) -> Any:
        return {"any_of": self.functions[0]}


def any_of(margins: Function) -> AnyOf:
    """A limit state whose function gives ``(n, m)`` margins, over times or places.

    It fails when any one does. ``result.cumulative[k]`` is then the probability that one of the
    columns ``0..k`` fails.
    """
    if isinstance(margins, Composite):
        raise InputError("any_of takes a function. Put it inside the system, as a component.")
    return AnyOf([margins])


def series(*parts: System | Mapping[str, Function], **components: Function) -> System:
    """A limit state that fails when any component does.

    Args:
        parts: Subsystems that need no name, or dicts of components whose names are not keywords.
        components: Limit states or subsystems. Each is given only the inputs that it names.
    """
    return System(1, _listed(parts, components))


def parallel(*parts: System | Mapping[str, Function], **components: Function) -> System:
    """A limit state that fails only when every component does. See ``series``."""
    listed = _listed(parts, components)
    return System(len(listed), listed)


def k_out_of_n(
    k: int, /, *parts: System | Mapping[str, Function], **components: Function
) -> System:
    """A limit state that fails when at least ``k`` components have *failed*. See ``series``."""
    return System(k, _listed(parts, components))


def between(
    response: Function,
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
    return Interval(response, (low, high, inside))


def in_place_of(limit_state: Function, function: Function) -> Function:
    """A function inside the ``any_of`` or ``between`` of a limit state, unless it has its own."""
    if isinstance(function, Composite) or not isinstance(limit_state, AnyOf | Interval):
        return function
    if isinstance(limit_state, AnyOf):
        return AnyOf([function])
    return Interval(function, limit_state.event)


def _listed(parts: tuple[Any, ...], components: dict[str, Function]) -> _Labelled:
    listed: _Labelled = []
    for part in (*parts, components):
        if isinstance(part, System):
            listed.append((None, part))
        elif isinstance(part, Mapping):
            listed += [(str(name), function) for name, function in part.items()]
        else:
            raise InputError(f"Give {part!r} a name, as in series(shear=f, bending=g).")
    return listed
