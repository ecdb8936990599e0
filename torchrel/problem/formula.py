"""Limit states written as formulas. The text is parsed against a whitelist, and never executed."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.problem.model import UNKNOWN_SIZE, Model, Offered
from torchrel.problem.notation import as_python

_Operation = Callable[..., Tensor]

_Term = Callable[[dict[str, Tensor]], Tensor]

_CONSTANTS = {
    "pi": math.pi,
    "PI": math.pi,
    "Pi": math.pi,
    "π": math.pi,
    "e": math.e,
    "inf": math.inf,
}
_OPERATORS: dict[type, _Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: torch.logical_and,
    ast.Or: torch.logical_or,
    ast.Not: torch.logical_not,
}
_UNARY = (
    "abs sqrt exp expm1 log log10 log2 log1p sin cos tan asin acos atan sinh cosh tanh asinh "
    "acosh atanh erf erfc floor ceil round sign"
)
#: Each function with its number of arguments; None is two or more.
_FUNCTIONS: dict[str, tuple[_Operation, int | None]] = {
    **{name: (getattr(torch, name), 1) for name in _UNARY.split()},
    "ln": (torch.log, 1),
    "atan2": (torch.atan2, 2),
    "hypot": (torch.hypot, 2),
    "pow": (torch.pow, 2),
    "clip": (torch.clamp, 3),
    "where": (lambda condition, a, b: torch.where(condition != 0, a, b), 3),
    "min": (lambda *terms: reduce(torch.minimum, terms), None),
    "max": (lambda *terms: reduce(torch.maximum, terms), None),
    "sum": (lambda *terms: reduce(torch.add, terms), None),
    "cumsum": (lambda vector: vector.cumsum(1), 1),
    "diff": (lambda vector: vector.diff(dim=1), 1),
}
#: Functions that turn one vector into a number.
_REDUCTIONS: dict[str, _Operation] = {
    "min": torch.amin,
    "max": torch.amax,
    "norm": torch.linalg.vector_norm,
    **{name: getattr(torch, name) for name in ("sum", "mean", "prod", "any", "all")},
}
_SPELLINGS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "minimum": "min",
    "maximum": "max",
    "power": "pow",
    "average": "mean",
}


class Formula(Model):
    """A batched function of named inputs, such as ``R - F / (100 * pi)``.

    A formula that is a comparison as a whole gives labels, with true for failure. Inside it, a
    vector has shape ``(n, size)`` and every other input ``(n, 1)``.

    Args:
        names: The inputs, or a dict that gives each vector's size and None for the others.
        vector: Whether it may give several values for each point.
    """

    pointwise = True

    def __init__(self, text: str, names: Iterable[str], vector: bool = False) -> None:
        self.text = text
        self._vector = vector
        self._sizes = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)
        self.names: set[str] = set()
        self._sized: Formula | None = None
        mend = "Write it as a Python function."
        limits.check("The formula's length", len(text), limits.FORMULA_CHARACTERS, mend)
        source, self._aliases = as_python(text, self._sizes)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._term = self._compile(ast.parse(source, mode="eval").body)
            if not self._unsized:
                self._try_out()
        except SyntaxError as error:
            near = self._as_typed(source[max(0, (error.offset or 1) - 1) :])[:20].strip()
            raise InputError(
                f"The formula {text!r} cannot be read {f'at {near!r}' if near else 'to its end'}: "
                f"{error.msg.split('. ')[0].rstrip('.')}. Check its brackets, and write each * out."
            ) from None
        except (RecursionError, MemoryError, OverflowError):
            raise InputError(f"The formula is too large. {mend}") from None

    def __call__(self, /, *array: Any, **inputs: Any) -> Tensor:
        if self._unsized:
            if self._sized is None:
                shapes = {name: inputs[name].shape for name in self._unsized}
                sizes = {name: own[1] if own[1:] else None for name, own in shapes.items()}
                self._sized = Formula(self.text, self._sizes | sizes, self._vector)
            return self._sized(**inputs)

        # Beside a Command or a Python function in a system, it gets floats or arrays.
        def columns(name: str) -> Tensor:
            value = inputs[name]
            if not isinstance(value, Tensor):
                value = torch.tensor(value, dtype=torch.float64, device="cpu")
            value = value if value.is_floating_point() else value.double()
            return value.reshape(-1, self._sizes[name] or 1)

        given = {name: columns(name) for name in self.names or list(inputs)[:1]}
        # An array of constants has one row, whatever the batch.
        rows = max(map(len, given.values()))
        values = self._term(given).expand(rows, -1)
        return values if self._vector else values[:, 0]

    def check(self, offered: Offered) -> None:
        if isinstance(offered, int) or not self.names <= offered.keys():
            raise InputError(f"The formula needs the named inputs {', '.join(sorted(self.names))}.")

    def identity(self) -> Any:
        return {"formula": "".join(self.text.split())}

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self._sizes, self._vector)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    @property
    def _unsized(self) -> list[str]:
        return [name for name in self.names if self._sizes[name] == UNKNOWN_SIZE]

    def _try_out(self) -> None:
        """Refuse now what would fail at every point."""
        given = {
            name: torch.ones(2, size or 1, dtype=torch.float64, device="cpu")
            for name, size in self._sizes.items()
            if size != UNKNOWN_SIZE
        }
        try:
            value = self._term(given)
        except RecursionError:
            raise
        except (RuntimeError, IndexError) as error:
            raise InputError(f"The vectors in {self.text!r} do not fit: {error}") from None
        if value.shape[1] != 1 and not self._vector:
            raise InputError(
                f"The formula {self.text!r} gives {value.shape[1]} values for each point. "
                "Reduce them to one, with min, max or sum, or put it under any_of."
            )

    def _compile(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(value=int() | float() as value):
                return _constant(float(value))
            case ast.Name(id=alias) if alias in self._aliases:
                name = self._aliases[alias]
                self.names.add(name)
                return operator.itemgetter(name)
            case ast.Name(id=name) | ast.Call(func=ast.Name(id=name), args=[], keywords=[]) if (
                name in _CONSTANTS
            ):
                return _constant(_CONSTANTS[name])
            case ast.Name(id=name):
                raise options.unknown("name in the formula:", name, [*self._sizes, *_CONSTANTS])
            case ast.Subscript(value=ast.Name(id=alias) as vector) if alias in self._aliases:
                entries = self._entries(self._aliases[alias], node.slice)
                return self._apply(lambda values: values[:, entries], [vector])
            case ast.Subscript(value=ast.Name() as unknown):
                self._compile(unknown)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [operand])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [left, right])
            case ast.BoolOp(op=op, values=values):
                return self._apply(lambda *terms: reduce(_OPERATORS[type(op)], terms), values)
            case ast.Compare(left=left, ops=ops) if all(type(op) in _OPERATORS for op in ops):
                return self._apply(_chain(ops), [left, *node.comparators])
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return self._apply(_FUNCTIONS["where"][0], [test, body, orelse])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._apply(_function(name, len(arguments)), arguments)
        raise InputError(
            f"A formula cannot hold {self._as_typed(ast.unparse(node))[:80]!r}. It may use numbers "
            "with a decimal point, inputs, arithmetic, comparisons and the usual functions. For "
            "more, use a Python function."
        )

    def _entries(self, name: str, index: ast.expr) -> slice:
        """The entries that ``name[index]`` takes, counted from 0 as in Python."""
        if (size := self._sizes[name]) is None:
            raise InputError(f"{name} is not a vector, so it takes no index. Give it a size.")
        with suppress(ValueError, TypeError, IndexError):
            if not isinstance(index, ast.Slice):
                first = range(size)[ast.literal_eval(index)]
                return slice(first, first + 1)
            parts = (index.lower, index.upper, index.step)
            entries = slice(*(None if part is None else ast.literal_eval(part) for part in parts))
            within = all(abs(end or 0) <= size for end in (entries.start, entries.stop))
            if within and (taken := range(size)[entries]) and taken.step > 0:
                return entries
        raise InputError(
            f"{name}[{self._as_typed(ast.unparse(index))}] is not within {name}[0] to "
            f"{name}[{size - 1}]. An index is a whole number, counted from 0."
        )

    def _apply(self, function: _Operation, nodes: list[ast.expr]) -> _Term:
        terms = [self._compile(node) for node in nodes]
        return lambda inputs: function(*(term(inputs).double() for term in terms))

    def _as_typed(self, source: str) -> str:
        return re.sub(r"\w+", lambda word: self._aliases.get(word[0], word[0]), source)


def _constant(value: float) -> _Term:
    return lambda inputs: next(iter(inputs.values())).new_full((1, 1), value)


def _chain(comparisons: list[ast.cmpop]) -> _Operation:
    def compare(*terms: Tensor) -> Tensor:
        pairs = zip(comparisons, terms, terms[1:], strict=False)
        return reduce(torch.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in pairs))

    return compare


def _function(name: str, given: int) -> _Operation:
    if name == "LOG":
        raise InputError("LOG is to base 10 in a spreadsheet, and not here. Write ln or log10.")
    name = _SPELLINGS.get(name.lower(), name.lower())
    options.one_of("function in the formula:", name, [*_FUNCTIONS, *_REDUCTIONS])
    if name in _REDUCTIONS and given == 1:
        return partial(_reduced, name)
    function, wanted = _FUNCTIONS.get(name, (torch.clone, 1))
    if given != wanted and (wanted is not None or given < 2):
        raise InputError(f"{name}() takes {wanted or '2 or more'} argument(s), not {given}.")
    return function


def _reduced(name: str, values: Tensor) -> Tensor:
    if values.shape[1] == 1 and name in ("min", "max"):
        raise InputError(f"{name}() takes a vector, or 2 or more arguments.")
    return _REDUCTIONS[name](values, dim=1, keepdim=True)
