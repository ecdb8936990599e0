"""Guesses which points will fail, from the points evaluated so far."""

import torch
from torch import Tensor

from torchrel.models.kriging import Kriging
from torchrel.numerics.special import log_ndtr
from torchrel.sampling.points import Points

_LATEST, _OLDER, _TUNING_POINTS = 300, 200, 150
_NEIGHBOURS_KEPT = 1200


class Screen:
    """Two predictors with opposite faults, each read with several degrees of doubt.

    Kriging on the margin is sharp where that is smooth, and lost at a jump. The nearest neighbours'
    labels are coarse, and never far wrong. A guess is a logarithm, from ``-inf`` up to 0.
    """

    #: Which guesses claim to be right far into the safe region.
    FIRM = (True, True, False, False, False, True)

    def __init__(self) -> None:
        self._kriging = Kriging(noise=True)
        self._fits = 0

    def fit(self, points: Points, weights: Tensor) -> Tensor:
        """Learn from the points, the latest last. Returns each failure's guesses from the others.

        ``weights`` are the failures' importance weights.
        """
        rows = _thinned(len(points), _LATEST, _OLDER, points.g.device)
        self._fits += 1
        if self._fits.bit_count() == 1:  # ever less often, as the length scales settle
            self._tune(points, weights)
        values = self._squashed(points.g)
        self._kriging.condition(points.u[rows] @ self._axes, values[rows])
        held_out = self._kriging.leave_one_out().mean
        self._error = (held_out - values[rows])[-_LATEST // 2 :].square().mean().sqrt() + 1e-3

        kept = points[_thinned(len(points), _NEIGHBOURS_KEPT, _NEIGHBOURS_KEPT, rows.device)]
        self._failed, self._safe = kept.u[kept.failed], kept.u[~kept.failed]
        unseen = torch.ones_like(points.failed).index_fill(0, rows, False) & points.failed
        predicted = torch.zeros_like(values).index_put((rows,), held_out)
        predicted[unseen] = self._kriging(points.u[unseen] @ self._axes) if unseen.any() else 0.0
        failures = points.u[points.failed]
        return self._guesses(predicted[points.failed], self._nearness(failures, skip=1))

    def __call__(self, z: Tensor) -> Tensor:
        """The guesses ``(n, 6)``."""
        return self._guesses(self._kriging(z @ self._axes), self._nearness(z, skip=0))

    def _tune(self, points: Points, weights: Tensor) -> None:
        """Fit length scales on axes that follow the failures, among which few may matter."""
        failures = points.u[points.failed]
        shares = weights if weights.any() else (-failures.square().sum(1) / 4).softmax(0)
        self._axes = torch.linalg.eigh(failures.T * shares @ failures).eigenvectors
        few = points[_thinned(len(points), _LATEST, _OLDER // 2, weights.device)]
        few = few[:: -(-len(few) // _TUNING_POINTS)]
        self._scale = few.g.abs().nan_to_num(posinf=0).median().clamp(min=1e-300)
        self._kriging = Kriging(noise=True).fit(few.u @ self._axes, self._squashed(few.g))

    def _squashed(self, g: Tensor) -> Tensor:
        return (g / self._scale).asinh().clamp(-4, 4)

    def _guesses(self, value: Tensor, nearness: Tensor) -> Tensor:
        firm = torch.stack([value <= 0, nearness <= 0], 1).to(value).log()
        scores = torch.stack(
            [2 * value / self._error, value / self._error / 1.5, 4 * nearness, value / self._error],
            1,
        )
        # Sampling by the root of a probability gives the least variance.
        return torch.cat([firm, log_ndtr(-scores) / 2], 1)

    def _nearness(self, z: Tensor, skip: int) -> Tensor:
        """From -1 on a known failure to 1 on a known safe point."""
        to_failed, to_safe = _distance(z, self._failed, skip), _distance(z, self._safe, 0)
        return (to_failed - to_safe) / (to_failed + to_safe).clamp(min=1e-300)


def _distance(z: Tensor, references: Tensor, skip: int) -> Tensor:
    """To the nearest reference, once ``skip`` nearer ones are passed over."""
    if len(references) <= skip:
        return z.new_full((len(z),), 1e6)
    halves, parts = references.square().sum(1) / 2, []
    for chunk in z.split(256):
        scores = torch.addmm(halves, chunk, references.T, alpha=-1)
        parts.append(scores.topk(skip + 1, largest=False).values[:, -1] if skip else scores.amin(1))
    return (2 * torch.cat(parts) + z.square().sum(1)).clamp(min=0).sqrt()


def _thinned(n: int, latest: int, older: int, device: torch.device) -> Tensor:
    """The last rows, and an even selection of those before."""
    split = max(0, n - latest)
    early = torch.linspace(
        0, max(split - 1, 0), min(split, older), dtype=torch.float64, device=device
    )
    return torch.cat([early.long(), torch.arange(split, n, device=device)])
