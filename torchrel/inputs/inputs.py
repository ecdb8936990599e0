"""A problem's inputs, and the map between standard normal space and physical units."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product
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
from torchrel.inputs.given import STANDARD, marginal_of, named
from torchrel.inputs.hierarchical import Hierarchical
from torchrel.inputs.marginals.base import MOMENTS, Marginal
from torchrel.inputs.marginals.batch import Batch
from torchrel.inputs.marginals.exceedance import beyond_table
from torchrel.inputs.process import Process
from torchrel.inputs.unordered import Choice, Unordered
from torchrel.inputs.vector import Vector
from torchrel.numerics.special import cpu_tensor
from torchrel.numerics.tensors import finite_or_zero, named_values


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
        self.changes: tuple[tuple[str, float], ...] = ()
        self.unordered: dict[str, Unordered] = _of_kind(given, Unordered)
        for own in (
            () if self.by_keyword else _of_kind(given, Expansion | Unordered | Tensor).values()
        ):
            raise InputError(f"A {type(own).__name__} needs a name. Give the inputs as a dict.")
        if (correlation is not None or copulas) and self.hierarchy:
            raise InputError(
                "A Hierarchical model has its own dependence. Leave correlation and copulas out."
            )

        self.constants = _of_kind(given, float | Tensor)
        self.shapes = {
            name: () if isinstance(own, Marginal | float) else tuple(own.shape)
            for name, own in given.items()
        }
        self.names: list[str] = []
        self._columns: dict[str, range] = {}
        for name, own in given.items():
            start = len(self.names)
            if name in self.constants:
                continue
            if isinstance(own, Expansion):
                self.names += _entries(f"{name}.mode", (own.dim,))
            else:
                self.names += _entries(name, self.shapes[name])
            self.dim = len(self.names)
            limits.check_dimension(self.dim)
            self._columns[name] = range(start, self.dim)
        if not self.names:
            raise InputError("The problem has no random input. Give at least one distribution.")
        self.scalar_names = [name for name, own in _of_kind(given, Marginal).items() if own.ordered]

        placed = {self._columns[name][0]: value for name, value in self.unordered.items()}
        self.choices = {j: value.edges for j, value in placed.items() if isinstance(value, Choice)}
        self.seeds = [j for j in placed if j not in self.choices]
        self._distribute()
        self.ordered = torch.tensor([marginal.ordered for marginal in self.marginals], device="cpu")
        self.joined = self._joined([copulas] if isinstance(copulas, Copula) else copulas or ())

    def _distribute(self) -> None:
        """Set what depends on the distributions' parameters."""
        self._fields = _of_kind(self.given, Expansion)
        self._described: list[Marginal] = []
        for name, columns in self._columns.items():
            own = STANDARD if name in self._fields else marginal_of(self.given[name])
            self._described += own.entries if isinstance(own, Batch) else [own] * len(columns)
        # Marginals that are alike become one object, and so are transformed together.
        alike: dict[object, Marginal] = {}
        shared = {
            own: alike.setdefault(repr(own) if own.parameters else own, own)
            for own in dict.fromkeys(self._described)
        }
        self.marginals = [shared[own] for own in self._described]
        self._batch = Batch(self.marginals)
        self._standard = [*alike.values()] == [STANDARD]
        self.copulas = self._correlated()

    @property
    def dependent(self) -> bool:
        return bool(self.copulas or self.joined or self.hierarchy)

    @property
    def items(self) -> dict[str, dict[str, float]]:
        """For each Choice, its items' probabilities by label. A Seed has none."""
        return {
            name: named_values(own.labels, own.weights) if isinstance(own, Choice) else {}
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
        shares = cpu_tensor([1] * self.dim)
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
            correlated = z[:, columns].T
            if factor.diagonal().min() > 1e-7:
                solved = torch.linalg.solve_triangular(factor.to(z), correlated, upper=False)
            else:  # some inputs follow from others, so take the nearest point that gives them
                solved = torch.linalg.pinv(factor, rtol=1e-9).to(z) @ correlated
            z[:, columns] = solved.T
        for copula, columns in self.joined:
            z[:, columns] = copula.separated(z[:, columns])
        return z

    def arguments(self, x: Tensor) -> Tensor | dict[str, Tensor]:
        """Physical points as the model takes them, with the constants put in."""
        if not self.by_keyword and not self.constants:
            return x
        n = x.shape[0]
        # Where each input is one column, one transposition is quicker than a copy of each.
        source = x.T.contiguous().T if len(self._columns) == self.dim else x
        blocks = source.split([*map(len, self._columns.values())], 1)
        columns = {}
        for name, block in zip(self._columns, blocks, strict=True):
            values = self.given[name].values(block) if name in self._fields else block
            columns[name] = values.reshape(n, *self.shapes[name]).contiguous()
        for name in self.constants:
            shape = self.shapes[name]
            rows = self.constant(name).to(x).expand(n, *shape)
            columns[name] = rows if shape else rows.clone()
        if self.by_keyword:
            return {name: columns[name] for name in self.given}
        return torch.cat([columns[name][..., None].flatten(1) for name in self.given], 1)

    def constant(self, name: str) -> Tensor:
        own = self.constants[name]
        return own if isinstance(own, Tensor) else cpu_tensor(own)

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
            return arguments[:, [name not in self.constants for name in self.given]]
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
            moves = finite_or_zero(self.to_physical(u + steps) - self.to_physical(u - steps))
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
        return {n: own.characteristic for n, own in zip(self.names, self._described, strict=True)}

    def parameter(self, name: str) -> float:
        """The value of a constant, or of a moment such as ``"load.mean"``."""
        if name in self.constants:
            if self.shapes[name]:
                raise InputError(f"{name} is an array, and a parameter is one number.")
            return self.constants[name]  # type: ignore[no-any-return]
        own, moment = self.moment_named(name)
        return marginal_of(self.frozen().given[own]).moment(moment)  # type: ignore[no-any-return]

    def with_given(self, given: dict[str, Any]) -> "Inputs":
        """Inputs with the same names, shapes and dependence."""
        other = copy.copy(self)
        other.given = given
        other.constants = {name: given[name] for name in self.constants}
        if any(given[name] is not self.given[name] for name in self._columns):
            other._distribute()
        return other

    def moment_named(self, name: str) -> tuple[str, str]:
        """The input and the moment in a name such as ``"load.mean"``."""
        own, _, moment = str(name).rpartition(".")
        if isinstance(given := self.given.get(own), Unordered | Process):
            given.varied(moment, 0.0)  # which says why not
        if own not in self._columns or moment not in MOMENTS or self.hierarchy:
            moments = [] if self.hierarchy else [f"{n}.{m}" for n in self._columns for m in MOMENTS]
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
            for name in self.unordered.keys() & known:
                raise InputError(f"{name} has no order, so it cannot be in a copula.")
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
        return [*self.given], self.names, self.constants

    def _correlated(self) -> list[nataf.NormalCopula]:
        correlation, copulas = self._between_fields(self.correlation)
        groups = [([self._columns[name][0] for name in self.scalar_names], correlation)]
        vectors = _of_kind(self.given, Vector)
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
