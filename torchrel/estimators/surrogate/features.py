"""The coordinates and features in which surrogates see the inputs.

Real outputs are often nearly linear in normal space, in the inputs' units or in their logarithms,
or are nearly a sum of squares. So each of those is a group of features.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from torchrel.estimators.surrogate.calls import Event
from torchrel.inputs.field import Field
from torchrel.models.surrogates.process import Sites
from torchrel.niching.slopes import MANY
from torchrel.numerics import draws

#: From points, their physical values and their settings.
FeatureMap = Callable[[Tensor, Tensor, Tensor], Sites]

#: Up to this many inputs, each is a coordinate of a Gaussian process.
MOST_COORDINATES = MANY
# Up to this many, each has a slope of its own to learn.
_MOST_REGRESSED = 220
# Past this many, the equations for a slope in physical units take longer than a call.
_MOST_PHYSICAL = 2000
# An input with no more values than this may have no order, so each value gets its own effect.
_MOST_STATES = 100
# A count turns on the few ranks around its limit, which one of so many bands will hold.
_BANDS = 6
_MOST_A_MEMBER = 4


class Features:
    """Maps of one problem's inputs.

    Attributes:
        stepped: The inputs that take few values, such as on and off.
        alike: Groups of independent inputs with one distribution, or failing that, of one family.
    """

    def __init__(self, event: Event) -> None:
        self._event, self.inputs = event, event.calls.slopes.inputs
        self.free, device = event.calls.slopes.free, self.inputs.device
        u = draws.normal(Generator(device).manual_seed(0), 64, event.dim)
        u = torch.cat([u, -u])
        median, near, far = (event.physical(spread * u) for spread in (0, 1.5, 3))
        ranges = [x.amax(0) - x.amin(0) for x in (near, far)]
        usable = self.inputs & (event.calls.rank <= _MOST_PHYSICAL)
        self._curved = usable & ((far - 2 * near + median).abs().amax(0) > 1e-6 * ranges[1])
        self._positive, self._median = usable & (near.amin(0) > 0), median[0]
        self.stepped = self.inputs & ((far.sort(0).values.diff(dim=0) == 0).double().mean(0) > 0.5)
        # A bounded input hardly moves over its tails, so its own units are the smoother ones.
        self._bounded = ((ranges[1] < 1.3 * ranges[0]) | self.stepped) & (ranges[1] > 0)
        self._widths, self._stds = ranges[1] / 6, near.std(0).clamp(min=1e-300) / 1.5
        self._states = self._few_states()
        self.alike = self._alike()

    def every(self, u: Tensor, x: Tensor, settings: Tensor) -> Sites:
        """Each input on its own."""
        states = self._one_hot(x)
        coordinates = torch.cat([self._levelled(u, x), settings], 1)
        groups = [torch.cat([group, settings], 1) for group in self.units(x)]
        radii = u[:, self.inputs].square().sum(1, keepdim=True)
        groups = [coordinates, coordinates.square(), radii, *groups, *states]
        coordinates = torch.cat([coordinates, *(2 * state for state in states)], 1)
        # A model of a seed alone has nothing to learn but its level and its noise.
        return Sites(
            coordinates if coordinates.shape[1] else radii, tuple(g for g in groups if g.shape[1])
        )

    def sorted(self, u: Tensor, x: Tensor, settings: Tensor) -> Sites:
        """The inputs that are alike in order of size, which folds mirror images of a mode."""
        u, x = self.in_order(u), self.in_order(x)
        if len(self.inputs) <= MOST_COORDINATES:
            return self.every(u, x, settings)
        others, parts = self.inputs.clone(), [settings]
        for group in self.alike:
            others[group], ranks = False, u[:, group]
            bands = ranks.chunk(-(-_BANDS // len(self.alike)), 1)
            parts += [ranks[:, 0], ranks[:, -1], *(b.sum(1) / b.shape[1] ** 0.5 for b in bands)]
        coordinates = torch.column_stack([u[:, others][:, :MOST_COORDINATES], *parts])
        return Sites(coordinates, (coordinates, u[:, self.inputs], *self.units(x)))

    def along(self, axes: Tensor, planes: list[Tensor]) -> FeatureMap:
        """Some directions, and the ``planes`` of a gradient. Sums of squares stand for the rest."""
        bends = torch.cat([self.inputs[None], *(p.T for p in planes[:1]), axes[:1].abs()]).T

        def sites(u: Tensor, x: Tensor, settings: Tensor) -> Sites:
            coordinates, units = torch.cat([u @ axes.T, settings], 1), self.units(x)
            groups = [coordinates, coordinates.square(), u.square() @ bends]
            groups += [group @ plane for group, plane in zip(units, planes[1:], strict=False)]
            groups += self._one_hot(x)
            if len(self.inputs) <= _MOST_REGRESSED:
                groups += [u[:, self.inputs], *self.arguments(x)]
            return Sites(coordinates, tuple(groups))

        return sites

    def flat(self, u: Tensor, x: Tensor, inputs: Tensor) -> Tensor:
        """Features of like size, for models made of planes: some inputs' units, and their bends."""
        physical = self.standardised(x).where(self._curved, u)
        bends = (physical - u)[:, self._curved & inputs]
        return torch.cat([physical[:, inputs], bends, *self._one_hot(x)], 1)

    def members(self, u: Tensor, x: Tensor, shared: Collection[int] = ()) -> tuple[Tensor, Tensor]:
        """``(n, k, j)``, and the others' features. One of each largest group makes a member."""
        groups = [[column for column in group if column not in shared] for group in self.alike]
        size, others = max(map(len, groups)), self.inputs.clone()
        columns = [group for group in groups if len(group) == size][:_MOST_A_MEMBER]
        others[torch.tensor(columns, device=u.device)] = False
        own = self.standardised(x).where(self._curved, u)[:, columns].unbind(1)
        products = [a * b / 8 for i, a in enumerate(own) for b in own[: i + 1]]
        # Members mostly come in an order, of time or of place.
        places = torch.linspace(-3, 3, size, dtype=u.dtype, device=u.device).expand_as(own[0])
        return torch.stack([*own, *products, places], 2), self.flat(u, x, others)

    def standardised(self, x: Tensor) -> Tensor:
        return ((x - self._median) / self._stds).clamp(-40, 40)

    def in_order(self, values: Tensor) -> Tensor:
        values = values.clone()
        for group in self.alike:
            values[:, group] = values[:, group].sort(1).values
        return values

    def units(self, x: Tensor) -> list[Tensor]:
        """The inputs in their units and as logarithms, where those add to normal space."""
        groups = [x[:, self.inputs]] if self._curved.any() else []
        if self._positive.any():
            logs = x.maximum(1e-3 * self._median).log().where(self._positive, x)
            groups.append(logs[:, self.inputs])
        return groups

    def arguments(self, x: Tensor) -> list[Tensor]:
        """``units``, and the values of any field, which its coefficients do not show."""
        inputs = self._event.problem.inputs
        fields = [
            n
            for n, own in inputs.given.items()
            if isinstance(own, Field) and own.size <= _MOST_REGRESSED
        ]
        given = inputs.arguments(x[:, : inputs.dim]) if fields else {}
        return [*self.units(x), *(given[name] for name in fields)]  # type: ignore[index]

    def planes(self, u: Tensor, gradients: Tensor, step: float) -> list[Tensor]:
        """For normal space and each of ``units``, the planes with gradients ``(dim, m)`` at u."""
        moves = self._event.calls.slopes.every * step
        x, planes = self._event.physical(torch.cat([u, u + moves])), [gradients]
        for group in self.units(x):
            moves = (group[1:] - group[0]) / step
            sizes = moves.norm(dim=0).clamp(min=1e-300)
            gram = (moves / sizes).T @ (moves / sizes)
            gram.diagonal().add_(1e-9)
            plane = torch.linalg.solve(gram, (moves / sizes).T @ gradients[self.inputs])
            planes.append((plane / sizes[:, None]).where(moves.any(0)[:, None], 0.0))
        return planes

    def _alike(self) -> list[list[int]]:
        inputs, groups = self._event.problem.inputs, defaultdict[object, list[int]](list)
        counts = Counter(names := [repr(marginal) for marginal in inputs.marginals])
        for column in self.inputs.nonzero()[:, 0].tolist():
            name = names[column]
            groups[name if counts[name] > 2 else type(inputs.marginals[column])].append(column)
        sortable = not inputs.dependent and inputs.dim <= _MOST_REGRESSED
        return [group for group in groups.values() if len(group) > 2 and sortable]

    def _levelled(self, u: Tensor, x: Tensor) -> Tensor:
        return ((x - self._median) / self._widths).where(self._bounded, u)[:, self.inputs]

    def _few_states(self) -> dict[int, Tensor]:
        """The values of each choice, and of each other input that has few."""
        event, states = self._event, dict[int, Tensor]()
        chosen = [
            column for column in event.problem.inputs.choices if event.calls.expensive[column]
        ]
        if columns := chosen + self.stepped.nonzero()[:MOST_COORDINATES, 0].tolist():
            u = self._median.new_zeros(4001, event.dim)
            u[:, columns] = torch.linspace(-7, 7, len(u), dtype=u.dtype, device=u.device)[:, None]
            x = event.physical(u)
            states = {column: x[:, column].unique() for column in columns}
        return {c: own for c, own in states.items() if c in chosen or 2 < len(own) <= _MOST_STATES}

    def _one_hot(self, x: Tensor) -> list[Tensor]:
        return [
            one_hot(torch.bucketize(x[:, column].contiguous(), own[:-1]), len(own)).to(x)
            for column, own in self._states.items()
        ]
