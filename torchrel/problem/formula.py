"""Limit states written as formulas. The text is parsed against a whitelist, and never executed."""

import ast
import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError

_Term = Callable[[dict[str, Tensor]], Tensor]

_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_ARITHMETIC: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Tensor]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: torch.logical_and,
    ast.BitAnd: torch.logical_and,
    ast.Or: torch.logical_or,
    ast.BitOr: torch.logical_or,
    ast.Not: torch.logical_not,
}
_OPERATORS = _ARITHMETIC | _LOGIC
_UNARY = (
    "abs sqrt exp expm1 log log10 log2 log1p sin cos tan asin acos atan sinh cosh tanh asinh "
    "acosh atanh erf erfc floor ceil round sign"
)
#: Each function with its number of arguments; None is two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int | None]] = {
    **{name: (getattr(torch, name), 1) for name in _UNARY.split()},
    "ln": (torch.log, 1),
    "atan2": (torch.atan2, 2),
    "hypot": (torch.hypot, 2),
    "pow": (torch.pow, 2),
    "clip": (torch.clamp, 3),
    "where": (lambda condition, a, b: torch.where(condition != 0, a, b), 3),
    "min": (lambda *terms: reduce(torch.minimum, terms), None),
    "max": (lambda *terms: reduce(torch.maximum, terms), None),
}


class Formula:
    """A batched function of named inputs, such as ``R - F / (100 * pi)``.

    A formula that is a comparison as a whole gives labels, with true for failure.
    """

    def __init__(self, text: str, names: Iterable[str]) -> None:
        self.text, self.names = text, list(names)
        try:
            # As in spreadsheets, ^ is a power, and binds as tightly as one.
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")
            self._term = self._compile(tree.body)
        except SyntaxError as error:
            raise InputError(f"The formula {text!r} cannot be read: {error.msg}.") from None
        except (RecursionError, MemoryError, OverflowError):
            raise InputError("The formula is too large. Write it as a Python function.") from None

    def __call__(self, /, **inputs: Tensor) -> Tensor:
        return self._term(inputs).expand(len(next(iter(inputs.values()))))

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self.names)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def _compile(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(value=int() | float() as value):
                return _constant(float(value))
            case ast.Name(id=name) if name in self.names:
                return operator.itemgetter(name)
            case ast.Name(id=name) if name in _CONSTANTS:
                return _constant(_CONSTANTS[name])
            case ast.Name(id=name):
                raise options.unknown("name in the formula:", name, [*self.names, *_CONSTANTS])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [operand])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [left, right])
            case ast.BoolOp(op=op, values=values):
                return self._apply(lambda *terms: reduce(_LOGIC[type(op)], terms), values)
            case ast.Compare(left=left, ops=ops) if all(type(op) in _LOGIC for op in ops):
                return self._apply(_chain(ops), [left, *node.comparators])
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return self._apply(_FUNCTIONS["where"][0], [test, body, orelse])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._apply(_function(name, len(arguments)), arguments)
        raise InputError(
            f"A formula cannot hold {ast.unparse(node)[:80]!r}. It may use numbers, inputs, "
            "arithmetic, comparisons and the usual functions. For more, use a Python function."
        )

    def _apply(self, function: Callable[..., Tensor], nodes: list[ast.expr]) -> _Term:
        terms = [self._compile(node) for node in nodes]
        return lambda inputs: function(*(term(inputs).double() for term in terms))


def _constant(value: float) -> _Term:
    return lambda inputs: next(iter(inputs.values())).new_tensor(value)


def _chain(comparisons: list[ast.cmpop]) -> Callable[..., Tensor]:
    def compare(*terms: Tensor) -> Tensor:
        pairs = zip(comparisons, terms, terms[1:], strict=False)
        return reduce(torch.logical_and, (_LOGIC[type(op)](a, b) for op, a, b in pairs))

    return compare


def _function(name: str, given: int) -> Callable[..., Tensor]:
    function, wanted = _FUNCTIONS[options.one_of("function in the formula:", name, _FUNCTIONS)]
    if given != wanted and (wanted is not None or given < 2):
        raise InputError(f"{name}() takes {wanted or '2 or more'} argument(s), not {given}.")
    return function
