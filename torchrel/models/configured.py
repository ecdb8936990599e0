"""Modules whose settings are declared once, as fields that carry their own checks."""

import inspect
from collections.abc import Callable
from functools import partial
from inspect import Parameter, Signature
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
)

from torch import nn

from torchrel import options
from torchrel.models.base import describe_settings

Positive = Annotated[float, options.positive]
Fraction = Annotated[float, options.fraction]
Whole = Annotated[int, options.count]
#: A setting that ``__post_init__`` checks, together with others.
Unchecked = Annotated[Any, lambda _, value: value]
#: A part of a method: any torch module, or the options of the usual one.
PartSpec = nn.Module | dict[str, Any] | None


def at_least(least: int) -> Callable[..., int]:
    """The check on a whole number that has another lower bound than 1."""
    return partial(options.count, least=least)


@dataclass_transform(eq_default=False)
class Configured(nn.Module):
    """A module whose constructor takes the settings that its class lists, as a dataclass's does.

    A setting's type is a ``Literal``, or is annotated with a function of its name and its value
    that checks it. A setting whose default is None may always be None.

    A subclass takes its parent's settings and then its own, and may give them other defaults. Those
    that it names in ``fixed`` keep their defaults, and are not taken. One that writes its own
    ``__init__`` is an ordinary module.
    """

    fixed: ClassVar[tuple[str, ...]] = ()
    _settings: ClassVar[dict[str, Parameter]] = {}
    _arguments: ClassVar[Signature] = Signature()
    __signature__: ClassVar[Signature | None] = _arguments

    def __init_subclass__(cls) -> None:
        cls.__signature__ = None
        if cls.__init__ is not Configured.__init__:
            return
        listed = {
            name: Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, annotation=kind)
            for name, kind in inspect.get_annotations(cls).items()
            if _check_of(kind)
        }
        cls._settings = settings = cls._settings | listed
        for name in settings.keys() & vars(cls).keys():
            settings[name] = settings[name].replace(default=getattr(cls, name))
            delattr(cls, name)  # An attribute of the class would hide a submodule.
        taken = [setting for name, setting in settings.items() if name not in cls.fixed]
        cls._arguments = cls.__signature__ = Signature(taken)

    def __init__(self, *values: Any, **keywords: Any) -> None:
        super().__init__()
        given = self._arguments.bind(*values, **keywords).arguments
        for name, setting in self._settings.items():
            value = given.get(name, setting.default)
            if value is not None or setting.default is not None:
                value = _check_of(setting.annotation)(name, value)
            setattr(self, name, value)
        self.__post_init__()

    def __post_init__(self) -> None:
        """Check the settings against each other, and build any parts that follow from them."""

    def extra_repr(self) -> str:
        return describe_settings(self)


def _check_of(kind: Any) -> Any:
    if get_origin(kind) is Union:
        kind = get_args(kind)[0]
    if get_origin(kind) is Literal:
        return partial(options.one_of, valid=get_args(kind))
    return get_args(kind)[1] if get_origin(kind) is Annotated else None
