"""A problem's inputs, and the map between standard normal space and physical units."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate, product
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.inputs import nataf
from torchrel.inputs.copulas import Copula
from torchrel.inputs.expansion import Expansion
from torchrel.inputs.field import linked_factor
from torchrel.inputs.followed import Followed, is_learnable
from torchrel.inputs.given import STANDARD, marginal_of, named, with_marginal
from torchrel.inputs.hierarchical import Hierarchical
from torchrel.inputs.marginals.base import MOMENTS, Marginal
from torchrel.inputs.marginals.batch import Batch
from torchrel.inputs.marginals.exceedance import beyond_table
from torchrel.inputs.marginals.learnable import broadcast
from torchrel.inputs.process import Process
from torchrel.inputs.unordered import Choice, Unordered
from torchrel.inputs.vector import Vector


class Inputs:
    """Marginals, constants and their dependence.

    Attributes:
        names: One for each random variable, in the order of the columns of ``u`` and ``x``. A
            vector's entries are ``load[0]`` or ``image[0, 2, 1]``. A field's or a process's are
            the normal coefficients of its expansion, ``soil.mode[0]`` and so on.
        given: Each input by name, as ``named`` gives it.
        shapes: Each input's shape at one point, as the model gets it.
        marginals: The distribution of each random variable.
        constants: The inputs that take no dimension: floats, and tensors for arrays.
        by_keyword: Whether the model takes one keyword an input, or else one array.
        copulas: One for each group of correlated columns.
        joined: Each copula that is not normal, with its columns.
        unordered: Each ``Choice`` and ``Seed``, by name. In ``x`` it has a code.
        choices: For each Choice's coordinate, the edges between its items in standard normal
            space: ``torch.bucketize(u[:, j], edges)`` is the item's index.
        seeds: The Seeds' coordinates.
        ordered: A mask of the coordinates that are neither a Choice's nor a Seed's.
        hierarchy: The Pyro model that the inputs come from, if they do.
        changes: The parameters that ``varied`` has set, with their values.
    """

    changes: tuple[tuple[str, float], ...] = ()

    def __init__(
        self,
        inputs: Any,
        correlation: Any = None,
        copulas: Any = (),
        given: dict[str, Any] | None = None,
    ) -> None:
        """``given`` is ``named(inputs)``, if that is at hand."""
        self.hierarchy = inputs if isinstance(inputs, Hierarchical) else None
        self.by_keyword = isinstance(inputs, Mapping | Hierarchical)
        self._alone = not (self.by_keyword or isinstance(inputs, Sequence | Integral))
        self.given = given = given or named(inputs)
        self.correlation = correlation
        self._order = list(given)
        self.constants = _of_kind(given, float | Tensor)
        random = {name: value for name, value in given.items() if name not in self.constants}
        if not random:
            raise InputError("The problem has no random input. Give at least one distribution.")
        self._fields = _of_kind(given, Expansion)
        self.unordered: dict[str, Unordered] = _of_kind(given, Unordered)
        for own in (
            () if self.by_keyword else _of_kind(given, Expansion | Unordered | Tensor).values()
        ):
            raise InputError(f"A {type(own).__name__} needs a name. Give the inputs as a dict.")
        vectors = _of_kind(given, Vector)
        vectors |= {name: Vector(STANDARD, field.dim) for name, field in self._fields.items()}
        self._shapes: Mapping[str, tuple[int, ...]] = (
            self.hierarchy.shapes
            if self.hierarchy
            else {name: vectors[name].shape if name in vectors else () for name in random}
        )
        self.shapes = {name: tuple(self._shapes.get(name, ())) for name in given}
        self.shapes |= {name: (field.size,) for name, field in self._fields.items()}
        self.shapes |= {name: tuple(own.shape) for name, own in _of_kind(given, Tensor).items()}
        self._sizes = [math.prod(shape) for shape in self._shapes.values()]
        self.dim = sum(self._sizes)
        limits.check_dimension(self.dim)
        self.names = [
            n
            for name, shape in self._shapes.items()
            for n in _entries(name + ".mode" * (name in self._fields), shape)
        ]
        starts = accumulate(self._sizes, initial=0)
        self._columns = {
            name: range(start, start + size)
            for name, start, size in zip(self._shapes, starts, self._sizes, strict=False)
        }
        self.marginals = _marginals([*map(marginal_of, (random | vectors).values())], self._sizes)

        placed = {self._columns[name][0]: value for name, value in self.unordered.items()}
        self.choices = {j: value.edges for j, value in placed.items() if isinstance(value, Choice)}
        self.seeds = [j for j in placed if j not in self.choices]

        self._batch = Batch(self.marginals)
        self._standard = all(marginal is STANDARD for marginal in self.marginals)
        self.ordered = torch.tensor([marginal.ordered for marginal in self.marginals], device="cpu")

        if (correlation is not None or copulas) and self.hierarchy:
            raise InputError(
                "A Hierarchical model has its own dependence. Leave correlation and copulas out."
            )
        self.scalar_names = [
            n for n in self._shapes if n not in vectors and n not in self.unordered
        ]
        self.copulas = self._correlated(correlation, vectors)
        self.joined = self._joined([copulas] if isinstance(copulas, Copula) else copulas or ())
        for column in (j for _, columns in self.joined for j in columns if j in placed):
            raise InputError(f"{self.names[column]} has no order, so it cannot be in a copula.")

    @property
    def dependent(self) -> bool:
        return bool(self.copulas or self.joined or self.hierarchy)

    @property
    def items(self) -> dict[str, dict[str, float]]:
        """For each Choice, its items' probabilities by label. A Seed has none."""
        return {
            name: dict(zip(own.labels, own.weights.tolist(), strict=True))
            if isinstance(own, Choice)
            else {}
            for name, own in self.unordered.items()
        }

    @property
    def offered(self) -> int | Mapping[str, int | None]:
        if not self.by_keyword:
            return self.dim + len(self.constants)
        return {name: math.prod(shape) if shape else None for name, shape in self.shapes.items()}

    @property
    def continuous(self) -> Tensor:
        """A mask of the coordinates that move no discrete input."""
        names = [name for name, field in self._fields.items() if field.marginal.discrete]
        names += self.hierarchy.discrete if self.hierarchy else self.unordered
        return ~self._behind(names, [marginal.discrete for marginal in self.marginals])

    @property
    def variance_shares(self) -> Tensor:
        """For each coordinate, the share of its input's variance that it and later ones hold.

        It is 1 but in a field or a process, whose last coordinates seldom matter, though they may.
        """
        shares = torch.ones(self.dim, dtype=torch.float64, device="cpu")
        for name, field in self._fields.items():
            shares[self._columns[name]] = field.variance_shares
        return shares

    def frozen(self) -> "Inputs":
        """These inputs at the present values of any tensors to learn, with no graph to them."""
        return self

    def parameters(self) -> list[Tensor]:
        """The tensors in the inputs that ``backward`` gives gradients to."""
        return []

    def check_differentiable(self) -> None:
        """Raise an ``InputError`` if the gradient by one of ``parameters()`` would be wrong."""

    def to_physical(self, u: Tensor) -> Tensor:
        """Points ``(n, dim)`` of standard normal space in physical units, in a new tensor."""
        if self.hierarchy:
            with torch.set_grad_enabled(u.requires_grad and torch.is_grad_enabled()):
                return self.hierarchy.to_physical(u)
        z = self.correlated(u)
        return z.clone() if self._standard else self._batch.finite_from_normal(z)

    def correlated(self, u: Tensor) -> Tensor:
        """The normal scores of the variables. It is ``u`` itself if they are independent."""
        z = u.clone() if self.dependent else u
        for columns, factor, _ in self.copulas:
            z[:, columns] = u[:, columns] @ factor.to(u).T
        for copula, columns in self.joined:
            z[:, columns] = copula.joined(u[:, columns].clamp(-20, 20))
        return z

    def to_standard(self, x: Tensor) -> Tensor:
        """The inverse of ``to_physical``."""
        if self.hierarchy:
            return self.hierarchy.to_standard(x)
        z = self._batch.to_normal(x)
        for columns, factor, _ in self.copulas:
            if factor.diagonal().min() > 1e-7:
                solved = torch.linalg.solve_triangular(factor.to(z), z[:, columns].T, upper=False)
            else:  # some inputs follow from others, so take the nearest point that gives them
                solved = torch.linalg.pinv(factor, rtol=1e-9).to(z) @ z[:, columns].T
            z[:, columns] = solved.T
        for copula, columns in self.joined:
            z[:, columns] = copula.separated(z[:, columns])
        return z

    def arguments(self, x: Tensor) -> Tensor | dict[str, Tensor]:
        """Physical points as the model takes them, with the constants put in."""
        if not self.by_keyword and not self.constants:
            return x
        n = x.shape[0]
        if any(self._shapes.values()):
            blocks = zip(x.split(self._sizes, 1), self._shapes.values(), strict=True)
            values = tuple(block.reshape(n, *shape).contiguous() for block, shape in blocks)
        else:
            values = x.T.contiguous().unbind()
        columns = dict(zip(self._shapes, values, strict=True))
        columns |= {name: self.given[name].values(columns[name]) for name in self._fields}
        for name in self.constants:
            rows = self.constant(name).to(x).expand(n, *self.shapes[name])
            columns[name] = rows if self.shapes[name] else rows.clone()
        if self.by_keyword:
            return {name: columns[name] for name in self._order}
        return torch.cat([columns[name][..., None].flatten(1) for name in self._order], 1)

    def constant(self, name: str) -> Tensor:
        own = self.constants[name]
        return (
            own if isinstance(own, Tensor) else torch.tensor(own, dtype=torch.float64, device="cpu")
        )

    def passed(self, values: Tensor, name: str | None = None) -> Tensor:
        """One of ``arguments`` as a torch model gets it, or the one array if it has no name."""
        if name is None:
            return values.unflatten(1, self.shapes["x"] or (1,)) if self._alone else values
        if name in self.unordered:
            return self.unordered[name].tensor(values)
        if self.is_constant_array(name):
            own = self.constant(name)
            # A stored call may have had other values.
            row = values[0] if len(values) and not own.requires_grad else own
            return row.to(values.device, own.dtype, copy=True)
        return values

    def is_constant_array(self, name: str | None) -> bool:
        """Such an input is the same at every point, so the model gets it with no batch axis."""
        return name in self.constants and bool(self.shapes[name])

    def from_arguments(self, arguments: Tensor | Mapping[str, Tensor]) -> Tensor:
        """The physical points behind some ``arguments``. An absent input is at its median."""
        if isinstance(arguments, Tensor):
            return arguments[:, [name not in self.constants for name in self._order]]
        like = next(iter(arguments.values()))
        x = self.to_physical(like.new_zeros(1, self.dim)).repeat(len(like), 1)
        for name in arguments.keys() & self._columns.keys():
            values = arguments[name].reshape(len(like), -1)
            field = self._fields.get(name)
            x[:, self._columns[name]] = values if field is None else field.coefficients(values)
        return x

    def coordinates_of(self, names: Collection[str] | None) -> Tensor:
        """A mask of the standard normal coordinates on which these inputs depend, or all do."""
        every = names is None or bool(self.hierarchy) or not self.by_keyword
        return self._behind(names or (), [every] * self.dim)

    def _behind(self, names: Collection[str], variables: list[bool]) -> Tensor:
        """A mask of the coordinates on which some inputs depend, or some marked variables."""
        own = torch.tensor(variables, device="cpu")
        if own.all():
            return own
        for name in self._columns.keys() & set(names):
            own[self._columns[name]] = True
        for columns, factor, _ in self.copulas:
            own[columns] = (factor[own[columns]].abs() > 1e-12).any(0)
        for _, columns in self.joined:  # each depends on those before it
            own[columns] = own[columns].flip(0).cumsum(0).flip(0) > 0
        return own

    def sensitivities(self, u: Tensor, alpha: Tensor) -> Tensor:
        """A unit normal at a point, by input. It is ``alpha`` itself if the inputs are independent.

        With dependent inputs ``alpha`` would change with their order. The slope in each physical
        input, times that input's standard deviation, does not (Der Kiureghian 2005).
        """
        ordered = self.ordered.to(u.device)
        alpha = alpha * ordered
        if self.dependent:
            steps = 1e-4 * ordered.to(u).diag()
            moves = (self.to_physical(u + steps) - self.to_physical(u - steps)).nan_to_num(0, 0, 0)
            alpha = torch.linalg.pinv(moves / moves.norm(dim=0).clamp(min=1e-300)) @ alpha
        return torch.nn.functional.normalize(alpha, dim=0)

    def doubts(self, x: Tensor, weights: Tensor, pf: float) -> list[str]:
        """What may be wrong with the inputs, given a weighted sample ``x`` of the failures."""
        doubts = []
        for name, columns in self._columns.items():
            field = self._fields.get(name)
            marginal = self.marginals[columns[0]] if field is None else field.marginal
            own = list(marginal.doubts)
            if marginal.tabulated and len(x):
                values = x[:, columns] if field is None else field.values(x[:, columns])
                own += beyond_table(marginal, values, weights, pf)
            doubts += [f"Input {name}: {doubt}" for doubt in own]
        return doubts

    def characteristic_values(self) -> dict[str, float | None]:
        """For each of ``names``, where the user has given one."""
        values = {}
        for name, columns in self._columns.items():
            own = marginal_of(self.given[name])
            entries = own.entries if isinstance(own, Batch) else [own] * len(columns)
            for column, entry in zip(columns, entries, strict=True):
                values[self.names[column]] = None if name in self._fields else entry.characteristic
        return values

    def parameter(self, name: str) -> float:
        """The value of a constant, or of a moment such as ``"load.mean"``."""
        if name in self.constants:
            if self.shapes[name]:
                raise InputError(f"{name} is an array, and a parameter is one number.")
            return self.constants[name]  # type: ignore[no-any-return]
        own, moment = self._moment(name)
        return marginal_of(self.frozen().given[own]).moment(moment)  # type: ignore[no-any-return]

    def varied(self, values: Mapping[str, Any]) -> "Inputs":
        """The same inputs, with other values of some parameters."""
        given = dict(self.given)
        for name, value in values.items():
            if name in self.constants:
                self.parameter(name)  # which refuses an array
                given[name] = (
                    Followed(value) if is_learnable(value) else options.number(name, value)
                )
                continue
            own, moment = self._moment(name)
            marginal = broadcast(_varied, [marginal_of(given[own]), moment, value])
            given[own] = with_marginal(given[own], marginal)
        varied = self.with_given(given)
        numbers = {
            name: value.item() if isinstance(value, Tensor) else value
            for name, value in values.items()
        }
        varied.changes = tuple(sorted((dict(self.changes) | numbers).items()))
        return varied

    def with_given(self, given: dict[str, Any]) -> "Inputs":
        """Inputs with the same names, shapes and dependence."""
        if all(given[name] is self.given[name] for name in self._shapes):
            other = copy.copy(self)
            other.given = given
            other.constants = {name: given[name] for name in self.constants}
            return other
        inputs = given if self.by_keyword else given["x"] if self._alone else [*given.values()]
        return Inputs(inputs, self.correlation, [copula for copula, _ in self.joined], given)

    def _moment(self, name: str) -> tuple[str, str]:
        own, _, moment = str(name).rpartition(".")
        if isinstance(given := self.given.get(own), Unordered | Process):
            given.varied(moment, 0.0)  # which says why not
        if own not in self._shapes or moment not in MOMENTS or self.hierarchy:
            moments = [] if self.hierarchy else [f"{n}.{m}" for n in self._shapes for m in MOMENTS]
            raise options.unknown("parameter", name, [*self.constants, "threshold", *moments])
        return own, moment

    def _joined(self, copulas: Any) -> list[tuple[Copula, list[int]]]:
        if not isinstance(copulas, Sequence) or not all(isinstance(c, Copula) for c in copulas):
            raise InputError(f"copulas must be a list of Copula objects, not {copulas!r}.")
        taken = set[int]()
        for columns, factor, _ in self.copulas if copulas else ():
            ties = ((factor @ factor.T).abs() > 1e-12).sum(1).tolist()
            taken |= {column for column, count in zip(columns, ties, strict=True) if count > 1}
        joined = []
        for copula in copulas:
            known = [
                options.one_of("random input in a copula:", n, self.names) for n in copula.names
            ]
            columns = [self.names.index(name) for name in known]
            for column in taken.intersection(columns):
                raise InputError(
                    f"{self.names[column]} is in a copula, and also correlated or in another. One "
                    "input can have one kind of dependence: list them all in one copula."
                )
            taken.update(columns)
            joined.append((copula, columns))
        return joined

    def identity(self) -> tuple[Any, ...]:
        """The names and constants, by which a journal of version 1 knew its problem."""
        return self._order, self.names, self.constants

    def _correlated(
        self, correlation: Any, vectors: Mapping[str, Vector]
    ) -> list[nataf.NormalCopula]:
        correlation, copulas = self._between_fields(correlation)
        groups = [([self._columns[name][0] for name in self.scalar_names], correlation)]
        groups += [([*self._columns[name]], vector.correlation) for name, vector in vectors.items()]
        for columns, given in groups:
            if given is not None:
                marginals = [self.marginals[i] for i in columns]
                factor = nataf.normal_factor(given, marginals, [self.names[i] for i in columns])
                if (factor != 0).sum() > (factor.diagonal() != 0).sum():
                    of_ranks = isinstance(given, nataf.Spearman)
                    copulas.append(nataf.NormalCopula(columns, torch.from_numpy(factor), of_ranks))
        return copulas

    def _between_fields(self, correlation: Any) -> tuple[Any, list[nataf.NormalCopula]]:
        """The correlation of the other inputs, and the copula for any pairs of fields in it."""
        of_ranks = isinstance(correlation, nataf.Spearman)
        pairs = correlation.correlation if of_ranks else correlation
        keys = [k for k in pairs if isinstance(k, tuple)] if isinstance(pairs, Mapping) else []
        for name in (name for pair in keys for name in pair):
            if isinstance(given := self.given.get(name), Unordered | Process):
                raise InputError(f"{name} is a {type(given).__name__}, which cannot be correlated.")
        if not (own := {pair: pairs[pair] for pair in keys if self._fields.keys() & pair}):
            return correlation, []
        for pair in (pair for pair in own if not self._fields.keys() >= {*pair}):
            raise InputError(
                f"A field can be correlated only with another on the same points, unlike {pair}."
            )
        fields = {n: field for n, field in self._fields.items() if any(n in pair for pair in own)}
        kind: Any = nataf.Spearman if of_ranks else dict
        factor = torch.from_numpy(linked_factor(fields, kind(own)))
        columns = [column for name in fields for column in self._columns[name]]
        rest = {pair: rho for pair, rho in pairs.items() if pair not in own}
        return kind(rest) if rest else None, [nataf.NormalCopula(columns, factor, of_ranks)]


def _entries(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index)}" for index in product(*map(range, shape))] if shape else [name]


def _of_kind(given: Mapping[str, Any], kind: Any) -> dict[str, Any]:
    return {name: value for name, value in given.items() if isinstance(value, kind)}


def _varied(marginal: Marginal, moment: str, value: float) -> Marginal:
    return marginal.varied(moment, value)


def _marginals(each: Sequence[Marginal], sizes: Sequence[int]) -> list[Marginal]:
    """One marginal for each variable, and the same object for those that are alike."""
    entries = []
    for marginal, size in zip(each, sizes, strict=True):
        entries += marginal.entries if isinstance(marginal, Batch) else [marginal] * size
    alike: dict[object, Marginal] = {}
    shared = {
        marginal: alike.setdefault(repr(marginal) if marginal.parameters else marginal, marginal)
        for marginal in dict.fromkeys(entries)
    }
    return [shared[marginal] for marginal in entries]
