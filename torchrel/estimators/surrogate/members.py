"""Many outputs, each learnt in its own few coordinates, which one Jacobian shows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.features import Features
from torchrel.estimators.surrogate.fit import Fit, remoteness, thinned
from torchrel.estimators.surrogate.outputs import OfOutputs, OutputModel

_POINTS, _NUMBERS_AT_ONCE = 600, 2_000_000
# So many of an output's inputs get a full quadratic, if they hold this share of its slope.
_MAIN_INPUTS, _MAIN_SHARE = 4, 0.7
# Planes that leave less than this share of the outputs' scatter need no further terms.
_EXACT = 1e-3
# One density serves the modes of directions whose cosine is over this.
_ALIKE = 0.97
_AIMING_STEPS, _STEP, _FURTHEST = 3, 0.05, 9.0


@dataclass
class Members(OfOutputs):
    """A ridge regression for each output, on its own tangent planes and its main inputs.

    Attributes:
        planes: The outputs' tangent planes, as ``Features.planes`` gives them. It waits until
            there are any.
    """

    features: Features
    planes: Callable[[], list[Tensor]]

    def _prepare(self, planes: list[Tensor]) -> None:
        self._normals, self._planes = normalize(planes[0], dim=0, eps=1e-300), planes[1:]
        self._directions, self._aimed = distinct(self._normals.T), False
        shares, self._main = self._normals.square().topk(min(_MAIN_INPUTS, len(self._normals)), 0)
        self._sparse = bool(shares.sum(0).median() > _MAIN_SHARE)

    def fit(self, event: Event, horizon: float) -> Fit | None:
        fit, model = super().fit(event, horizon), self._fitted[1]
        if fit is None or model is None or self._aimed or not self._sparse:
            return fit
        self._aimed = True
        if event.calls.logic.width == self._normals.shape[1]:
            self._directions = distinct(self._design_points(event, model))
        return fit if self._directions is None else replace(fit, directions=self._directions)

    def _design_points(self, event: Event, model: OutputModel) -> Tensor:
        """Each margin's own, by Newton's steps. A curved one's tangent plane points elsewhere."""
        normals, places = self._normals.T, self._main[..., None]
        axes = [torch.zeros_like(normals).scatter_(1, place, 1.0) for place in places]
        axes.append(normalize(normals * (1 - sum(axes))))

        def own(u: Tensor) -> Tensor:
            return event.margins(u, model(event, u)(0.0)).diagonal().clone()

        u = 0 * normals
        for _ in range(_AIMING_STEPS):
            g = own(u)
            slopes = sum((own(u + _STEP * axis) - g)[:, None] / _STEP * axis for axis in axes)
            assert isinstance(slopes, Tensor)
            steps = ((slopes * u).sum(1) - g) / slopes.square().sum(1)
            u = (steps[:, None] * slopes).nan_to_num(0.0, 0.0, 0.0).renorm(2, 0, _FURTHEST)
        return u.where(u.any(1, keepdim=True), normals)

    def learn(self, calls: Calls, rows: Tensor, horizon: float) -> OutputModel | None:
        if not (planes := self.planes()):
            return None
        if self._directions is None:
            self._prepare(planes)
        excess = remoteness(calls, horizon)
        rows = thinned(rows, excess, _POINTS)
        points, y = (calls.u[rows], calls.x[rows], calls.settings[rows]), calls.outputs[rows].T
        for curved in (False, True):
            weights = 1 / (1 + excess[rows] ** 2 * curved)
            regression = Regression(
                torch.stack(self._terms(*points, curved), 2).transpose(0, 1), y, weights
            )
            if (regression.stds <= _EXACT * y.std(1)).all():
                break

        def model(event: Event, u: Tensor) -> Callable[[float], Tensor]:
            means = []
            for part in u.split(max(1, _NUMBERS_AT_ONCE // len(y) // 8)):
                setting = event.setting.expand(len(part), -1)
                means.append(regression(self._terms(part, event.physical(part), setting, curved)))
            mean = torch.cat(means)
            return lambda reach: mean + reach * regression.stds

        return model

    def _terms(self, u: Tensor, x: Tensor, settings: Tensor, curved: bool) -> list[Tensor]:
        """Each is ``(n, outputs)``. An output may be a size, so the plane's own size is one."""
        along = u @ self._normals
        units = zip(self.features.units(x), self._planes, strict=True)
        columns = settings.T[..., None]
        terms = [along, along.abs(), *(group @ plane for group, plane in units)]
        terms += [setting.expand_as(along) for setting in columns]
        if curved:
            terms += [along.square(), along * along.abs(), u.square() @ self._normals.abs()]
            terms += [setting * other for setting in columns for other in (along, *terms[-1:])]
        if curved and not self._sparse:  # an instant whose own plane is spoilt has its neighbours'
            terms += [terms[1].roll(1, 1), terms[1].roll(-1, 1)]
        if curved and self._sparse:
            main = self.features.standardised(x)[:, self._main].unbind(1)
            terms += [*main, *(a * b for i, a in enumerate(main) for b in main[: i + 1])]
        return terms


def distinct(directions: Tensor) -> Tensor:
    """Unit rows, less those that are 0 or lie close to an earlier one, either way."""
    directions = normalize(directions[directions.any(1)], eps=1e-300)
    kept = directions[:0]
    for block in directions.split(500):
        block = block[((block @ kept.T).abs() <= _ALIKE).all(1)]
        alike, rows = ((block @ block.T).abs() > _ALIKE).numpy(force=True), list[int]()
        for row in range(len(block)):
            rows += [row] * (not alike[row, rows].any())
        kept = torch.cat([kept, block[rows]])
    return kept


class Regression:
    """One for each row of ``y`` ``(m, n)``, on its own ``terms`` ``(m, n, k)``.

    Each takes the penalty that predicts it best from the other points, and that error is its std.
    """

    def __init__(self, terms: Tensor, y: Tensor, weights: Tensor) -> None:
        shares, roots = weights / weights.sum(), weights.sqrt()
        centres, mean = shares @ terms, y @ shares
        terms, y = (terms - centres[:, None]) * roots[:, None], (y - mean[:, None]) * roots
        scales = terms.norm(dim=1, keepdim=True).clamp(min=1e-300)
        sizes, axes = torch.linalg.eigh((terms := terms / scales).mT @ terms)
        terms, self.stds = terms @ axes, torch.full_like(mean, torch.inf)
        moments, best = (y[:, None] @ terms)[:, 0], torch.zeros_like(sizes)
        for penalty in (1e-11, 1e-7, 1e-5, 1e-3, 1e-2):
            gains = 1 / (sizes.clamp(min=0) + penalty)
            leverages = (terms.square() @ gains[..., None])[..., 0] + shares
            errors = (y - (terms @ (gains * moments)[..., None])[..., 0]) / (1 - leverages).clamp(
                0.02
            )
            stds = (errors.square().sum(1) / weights.sum()).sqrt()
            best = (gains * moments).where((stds < self.stds)[:, None], best)
            self.stds = stds.minimum(self.stds)
        self._slopes = (axes @ best[..., None])[..., 0] / scales[:, 0]
        self._offsets = mean - (self._slopes * centres).sum(1)

    def __call__(self, terms: list[Tensor]) -> Tensor:
        total: Tensor = self._offsets.repeat(len(terms[0]), 1)
        for term, slope in zip(terms, self._slopes.T.contiguous(), strict=True):
            total.addcmul_(term, slope)
        return total
