"""Checks on users' settings, and objects built from a name and its options."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

from torchrel.errors import InputError

T = TypeVar("T")

# The share of their letters that two names must have in common.
_NEAR_SPELLING = 0.6


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among the valid ones, with any that is spelt like it."""
    names = list(valid)
    if not names:
        return InputError(f"Unknown {kind} {name!r}: there are none to choose from.")
    lowered = {known.lower(): known for known in names}
    typed = str(name).lower()
    near = difflib.get_close_matches(typed, lowered, n=1, cutoff=_NEAR_SPELLING)
    near += [known for known in lowered if len(typed) > 2 and typed in known]
    guess = f" Did you mean {lowered[near[0]]!r}?" if near else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return InputError(f"Unknown {kind} {name!r}.{guess} Valid: {listed}.")


def one_of(name: str, value: T, valid: Iterable[str]) -> T:
    names = list(valid)
    if not isinstance(value, str) or value not in names:
        raise unknown(name, value, names)
    return value


def number(name: str, value: object, *, finite: bool = True) -> float:
    if getattr(value, "requires_grad", False):
        raise InputError(f"{name} cannot be learnt, and would lose its gradient. Detach it.")
    if getattr(value, "shape", None) in ((), (1,)):
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if finite and math.isinf(value):
        raise InputError(f"{name} must be finite, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    if (checked := number(name, value)) <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.")
    return checked


def fraction(name: str, value: object) -> float:
    if not 0 < (checked := number(name, value)) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")
    return checked


def count(name: str, value: object, least: int = 1) -> int:
    """A whole number. ``1e5`` is one, since that is how people write large counts."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        checked: float = int(value)
    else:
        checked = number(name, value)
    if checked != int(checked) or checked < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(checked)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def construct(factory: Callable[..., T], label: str, options: Mapping[str, Any]) -> T:
    """Call ``factory`` with the options, refusing any that it does not take."""
    accepted = inspect.signature(factory).parameters
    for key in options:
        if key not in accepted:
            raise unknown(f"{label} option", key, accepted)
    return factory(**options)


def part(kind: str, spec: Any, named: Mapping[str, Callable[..., T]]) -> T:
    """A part of an estimator, given as an object, a name, or ``{"name": ..., **options}``."""
    if isinstance(spec, str):
        spec = {"name": spec}
    if not isinstance(spec, Mapping):
        return spec  # type: ignore[no-any-return]
    options = dict(spec)
    name = one_of(kind, options.pop("name", None), named)
    return construct(named[name], name, options)


def module(kind: str, spec: Any, factory: Callable[..., T], defaults: Any = ()) -> T:
    """A part of an estimator, given as any torch module, or as the options of the usual one."""
    if hasattr(spec, "named_modules"):
        return spec  # type: ignore[no-any-return]
    if not isinstance(spec, Mapping | None):
        raise InputError(
            f"{kind} must be a torch module or the options of a {factory.__name__}, not {spec!r}."
        )
    return construct(factory, kind, {**dict(defaults), **(spec or {})})
