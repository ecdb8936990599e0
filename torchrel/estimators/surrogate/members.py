"""A surrogate of many outputs, such as members or instants, each in its own few coordinates."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Calls, Event, Places
from torchrel.estimators.surrogate.features import Features
from torchrel.estimators.surrogate.outputs import OfOutputs, OutputModel
from torchrel.estimators.surrogate.settings import TINY
from torchrel.models.surrogates.ridge import Ridge

# So many of an output's inputs get a full quadratic, if they hold this share of its squared slope.
_MAIN_INPUTS = 4
_MAIN_SHARE = 0.7
# Planes that leave less than this share of the outputs' scatter need no further terms.
_EXACT = 1e-3
# One unit normal serves the modes of all directions whose cosine is over this.
_ALIKE = 0.97


@dataclass
class Members(OfOutputs):
    """A ridge regression for each output, on its own tangent planes and its main inputs.

    Attributes:
        planes: The outputs' slopes, as ``Features.tangent_planes`` gives them.
    """

    features: Features
    planes: list[Tensor]

    def directions(self, event: Event) -> Tensor:
        return torch.cat([self._distinct, event.calls.gradients])

    def learn(self, calls: Calls, rows: Tensor, remote: Tensor) -> OutputModel:
        places = calls.places.rows(rows)
        y = calls.outputs[rows]
        ridge = Ridge(self._terms(places, curved=False), y, y.new_ones(len(y)))
        curved = bool((ridge.stds > _EXACT * y.std(0)).any())
        if curved:
            ridge = Ridge(self._terms(places, curved=True), y, 1 / (1 + remote[rows] ** 2))
        return lambda event, u, shifts: ridge(self._terms(event.placed(u), curved=curved), shifts)

    @cached_property
    def _normals(self) -> Tensor:
        return normalize(self.planes[0], dim=0, eps=TINY)

    @cached_property
    def _distinct(self) -> Tensor:
        return distinct(self._normals.T)

    @cached_property
    def _main(self) -> Tensor | None:
        """The main inputs of each output, or None if most outputs depend on many."""
        shares, inputs = self._normals.square().topk(min(_MAIN_INPUTS, len(self._normals)), 0)
        return inputs if shares.sum(0).median() > _MAIN_SHARE else None

    def _terms(self, places: Places, *, curved: bool) -> list[Tensor]:
        """Each is ``(n, outputs)``. An output may be a magnitude, so the plane's own is a term."""
        u, x, settings = places
        along = u @ self._normals
        sizes = along.abs()
        units = zip(self.features.units(x), self.planes[1:], strict=True)
        parameters = [column[:, None].expand_as(along) for column in settings.T]
        terms = [along, sizes, *(group @ plane for group, plane in units), *parameters]
        if not curved:
            return terms
        terms += [along.square(), along * sizes, u.square() @ self._normals.abs()]
        terms += [one * other for one in parameters for other in (along, one)]
        if self._main is None:
            # The Jacobian may have crossed one instant's kink. Its neighbours then stand in.
            return [*terms, sizes.roll(1, 1), sizes.roll(-1, 1)]
        main = self.features.standardised(x)[:, self._main].unbind(1)
        return [*terms, *main, *(a * b for i, a in enumerate(main) for b in main[: i + 1])]


def distinct(directions: Tensor) -> Tensor:
    """Unit rows, less those that are 0 or lie close to an earlier one, either way."""
    directions = normalize(directions[directions.any(1)], eps=TINY)
    kept = directions[:0]
    for block in directions.split(500):
        block = block[((block @ kept.T).abs() <= _ALIKE).all(1)]
        alike = ((block @ block.T).abs() > _ALIKE).numpy(force=True)
        rows: list[int] = []
        for row in range(len(block)):
            if not alike[row, rows].any():
                rows.append(row)
        kept = torch.cat([kept, block[rows]])
    return kept
