"""The coordinates and features in which surrogates see the inputs.

Real outputs are often nearly linear in standard normal space, in the inputs' units or in their
logarithms, or are nearly a sum of squares. So each of those is a group of features.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchrel.estimators.surrogate.calls import Event, Places, axes_of
from torchrel.estimators.surrogate.settings import SETTINGS, TINY
from torchrel.inputs.field import Field
from torchrel.models.surrogates.process import Sites
from torchrel.numerics import draws
from torchrel.numerics.tensors import evenly_spaced

# Past so many inputs, the equations for a slope in physical units take longer than a call.
_MOST_PHYSICAL = 2000
# An input with no more values than this may have no order, so each value gets its own effect.
_MOST_STATES = 100
# The inputs are told apart by so many points, at this spread and at twice it.
_PROBES = 64
_SPREAD = 1.5
# A standardised input is cut off here, so that one point of a heavy tail cannot swamp a fit.
_FURTHEST = 40.0


class Features:
    """Maps of one problem's learnt inputs.

    Attributes:
        discrete: Which inputs take few values, such as on and off.
    """

    def __init__(self, event: Event) -> None:
        self._event = event
        self._learnt = learnt = event.calls.roles.learnt
        u = draws.normal(draws.fixed_generator(learnt), _PROBES, event.dim)
        u = _SPREAD * torch.cat([u, -u])
        median, near, far = (event.placed(factor * u).x for factor in (0, 1, 2))
        near_range, far_range = (x.amax(0) - x.amin(0) for x in (near, far))
        usable = learnt & (event.calls.rank <= _MOST_PHYSICAL)
        self._curved = usable & ((far - 2 * near + median).abs().amax(0) > 1e-6 * far_range)
        self._positive = usable & (near.amin(0) > 0)
        self._median = median[0]
        self._stds = near.std(0).clamp(min=TINY) / _SPREAD
        ties = far.sort(0).values.diff(dim=0) == 0
        self.discrete = learnt & (ties.double().mean(0) > 0.5)
        # A bounded input hardly moves over its tails, so its own units are the smoother ones.
        self._bounded = ((far_range < 1.3 * near_range) | self.discrete) & (far_range > 0)
        self._widths = far_range / (4 * _SPREAD)
        self._states = self._few_states()

    def every(self, places: Places) -> Sites:
        """Each input as a coordinate of its own."""
        u, x, settings = places
        levelled = ((x - self._median) / self._widths).where(self._bounded, u)
        coordinates = torch.cat([levelled[:, self._learnt], settings], 1)
        radii = u[:, self._learnt].square().sum(1, keepdim=True)
        units = [torch.cat([group, settings], 1) for group in self.units(x)]
        states = self._one_hot(x)
        groups = [coordinates, coordinates.square(), radii, *units, *states]
        coordinates = torch.cat([coordinates, *(2 * state for state in states)], 1)
        return _sites(coordinates, groups)

    def along(self, places: Places, axes: Tensor, planes: list[Tensor]) -> Sites:
        """Too many inputs for a coordinate each, so the coordinates are their parts along ``axes``.

        The values of the outputs' ``tangent_planes`` are features. So are weighted sums of the
        inputs' squares, which stand for the curvature in all other directions.
        """
        u, x, settings = places
        coordinates = torch.cat([u @ axes.T, settings], 1)
        bends = torch.cat([self._learnt[None], *(p.T for p in planes[:1]), axes[:1].abs()])
        units = self.units(x)
        groups = [coordinates, coordinates.square(), u.square() @ bends.T, *self._one_hot(x)]
        groups += [group @ plane for group, plane in zip(units, planes[1:], strict=False)]
        if self._event.calls.rank <= SETTINGS.most_slopes:
            groups += [u[:, self._learnt], *units, *self._field_values(x)]
        return _sites(coordinates, groups)

    def flat(self, places: Places) -> Tensor:
        """Features of like size for a model made of planes. The learnt inputs come first."""
        u, x, settings = places
        physical = self.standardised(x).where(self._curved, u)
        radii = u[:, self._learnt].norm(dim=1, keepdim=True) - self._event.calls.rank**0.5
        bends = (physical - u)[:, self._curved]
        free = u[:, self._event.calls.roles.free]
        parts = [physical[:, self._learnt], bends, *self._one_hot(x), free, radii, settings]
        return torch.cat(parts, 1).float()

    def standardised(self, x: Tensor) -> Tensor:
        return ((x - self._median) / self._stds).clamp(-_FURTHEST, _FURTHEST)

    def units(self, x: Tensor) -> list[Tensor]:
        """The inputs in their own units and as logarithms, where those differ from normal space."""
        groups = [x[:, self._learnt]] if self._curved.any() else []
        if self._positive.any():
            logs = x.maximum(1e-3 * self._median).log().where(self._positive, x)
            groups.append(logs[:, self._learnt])
        return groups

    def tangent_planes(self, u: Tensor, gradients: Tensor, step: float) -> list[Tensor]:
        """Gradients ``(dim, m)`` at one point, and the same slopes in each of ``units``."""
        x = self._event.placed(torch.cat([u, u + step * axes_of(self._learnt)])).x
        planes = [gradients]
        for group in self.units(x):
            moves = (group[1:] - group[0]) / step
            sizes = moves.norm(dim=0).clamp(min=TINY)
            gram = (moves / sizes).T @ (moves / sizes)
            gram.diagonal().add_(1e-9)
            plane = torch.linalg.solve(gram, (moves / sizes).T @ gradients[self._learnt])
            planes.append((plane / sizes[:, None]).where(moves.any(0)[:, None], 0.0))
        return planes

    def _field_values(self, x: Tensor) -> list[Tensor]:
        """An output may be linear in a field's values, which its coefficients do not show."""
        inputs = self._event.problem.inputs
        fields = [
            name
            for name, given in inputs.given.items()
            if isinstance(given, Field) and given.size <= SETTINGS.most_slopes
        ]
        arguments = inputs.arguments(x[:, : inputs.dim]) if fields else {}
        return [arguments[name] for name in fields]  # type: ignore[index]

    def _few_states(self) -> dict[int, Tensor]:
        """The values of each choice that the solver takes, and of each other input that has few."""
        event = self._event
        choices = [column for column in event.problem.inputs.choices if event.run.expensive[column]]
        columns = choices + self.discrete.nonzero()[: SETTINGS.many_inputs, 0].tolist()
        if not columns:
            return {}
        grid = SETTINGS.last_horizon * evenly_spaced(event.run.origin, -1, 1, 4001)
        u = grid.new_zeros(len(grid), event.dim)
        u[:, columns] = grid[:, None]
        x = event.placed(u).x
        states = {column: x[:, column].unique() for column in columns}
        return {c: own for c, own in states.items() if c in choices or 2 < len(own) <= _MOST_STATES}

    def _one_hot(self, x: Tensor) -> list[Tensor]:
        return [
            one_hot(torch.bucketize(x[:, column].contiguous(), own[:-1]), len(own)).to(x)
            for column, own in self._states.items()
        ]


def _sites(coordinates: Tensor, groups: list[Tensor]) -> Sites:
    """A solver of a seed alone has no coordinate, and is given a constant one."""
    if not coordinates.shape[1]:
        coordinates = coordinates.new_zeros(len(coordinates), 1)
    return Sites(coordinates, tuple(group for group in groups if group.shape[1]))
