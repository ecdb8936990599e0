"""Marginals with a distribution function but no quantile function, which is therefore tabulated."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.marginals.base import LARGEST, REACH, Marginal
from torchrel.numerics.special import ndtr, normal_score, through_numpy, with_slope

# A table is refined until it is this close in normal space, out to this far.
_TOLERANCE = 1e-6
_REFINED_TO = 10.0
_MOST_PASSES = 45
_MOST_NODES = 40_000


class QuantileTable:
    """The inverse of an increasing ``score``, which gives the normal value of any ``x``.

    It starts from some ``nodes``, and is constant beyond the first and the last.
    """

    def __init__(self, score: Callable[[Any], Any], nodes: Any) -> None:
        from scipy.interpolate import PchipInterpolator

        # On these scales even a heavy tail is nearly straight.
        self._positive = bool(nodes.min() > 0)
        y = np.unique(np.log(nodes) if self._positive else nodes)
        self._centre = 0.0
        self._scale = 1.0
        near = y[np.abs(score(self._value(np.arcsinh(y)))).argsort()[:9]]
        self._centre = near[0]
        self._scale = 30 * np.ptp(near)
        t = np.arcsinh((y - self._centre) / self._scale)
        u = score(self._value(t))
        new = np.ones(len(t), bool)
        for _ in range(_MOST_PASSES):
            clipped = np.clip(u, -REACH - 1, REACH + 1)
            rising = np.diff(np.maximum.accumulate(clipped), prepend=-np.inf) > 1e-13
            first = max(int(np.argmax(clipped > clipped[0])) - 1, 0)
            rising[: first + 1] = np.arange(first + 1) == first
            self._spline = PchipInterpolator(clipped[rising], t[rising])
            gaps = (u[1:] > -_REFINED_TO) & (u[:-1] < _REFINED_TO) & (np.diff(t) > 1e-13)
            gaps &= (np.diff(clipped) > _TOLERANCE) & (new[1:] | new[:-1])
            middles = (t[1:] + t[:-1])[gaps] / 2
            exact = score(self._value(middles))
            slopes = np.diff(clipped)[gaps] / np.diff(t)[gaps]
            wrong = np.abs(self._spline(self._within(exact)) - middles) * slopes > _TOLERANCE
            if not wrong.any() or len(t) > _MOST_NODES:
                break
            order = np.argsort(t := np.concatenate([t, middles[wrong]]))
            new = order >= len(u)
            t = t[order]
            u = np.concatenate([u, exact[wrong]])[order]

    def __call__(self, u: Tensor) -> Tensor:
        x = through_numpy(self._quantile, u)
        if not u.requires_grad:
            return x
        ahead, behind = (through_numpy(self._quantile, u + step) for step in (1e-5, -1e-5))
        return with_slope(x, u, ((ahead - behind) / 2e-5).log())

    def _quantile(self, u: Any) -> Any:
        return self._value(self._spline(self._within(u)))

    def _within(self, u: Any) -> Any:
        return np.clip(u, self._spline.x[0], self._spline.x[-1])

    def _value(self, t: Any) -> Any:
        y = self._centre + self._scale * np.sinh(t)
        return np.exp(np.clip(y, -690, np.log(LARGEST))) if self._positive else y


class Mixture(Marginal):
    """One of several marginals or constants, picked with some weights."""

    def __init__(self, parts: Sequence[Marginal | float], weights: Sequence[float]) -> None:
        if len(parts) < 2 or min(weights) < 0 or abs(sum(weights) - 1) > 1e-3:
            raise InputError(
                "A mixture needs two parts or more, with weights that sum to 1, and not "
                f"{', '.join(f'{w:g}' for w in weights)}."
            )
        self.parts = list(parts)
        self.weights = [w / sum(weights) for w in weights]

        self.doubts = tuple(doubt for part in parts for doubt in getattr(part, "doubts", ()))
        grid = torch.linspace(-REACH, REACH, 371, dtype=torch.float64, device="cpu")
        values = [
            part.from_normal(grid).clamp(-LARGEST, LARGEST)
            if isinstance(part, Marginal)
            else grid.new_tensor([part - 1e-9 * abs(part) - 1e-12, part])
            for part in parts
        ]
        self._ranges = [(float(x[0]), float(x[-1])) for x in values]
        nodes = torch.cat(values).numpy()
        self._table = QuantileTable(lambda x: self.to_normal(torch.from_numpy(x)).numpy(), nodes)
        moments = np.array([(p.mean, p.std) if isinstance(p, Marginal) else (p, 0) for p in parts])
        self.mean = float(moments[:, 0] @ self.weights)
        self.std = float(np.square(moments - [self.mean, 0]).sum(1) @ self.weights) ** 0.5

    def from_normal(self, u: Tensor) -> Tensor:
        x = self._table(u)
        for value in (part for part in self.parts if not isinstance(part, Marginal)):
            x = x.masked_fill((x - value).abs() <= 2e-9 * abs(value) + 2e-12, value)
        return x

    def to_normal(self, x: Tensor) -> Tensor:
        below = above = torch.zeros_like(x)
        for part, weight, (low, high) in zip(self.parts, self.weights, self._ranges, strict=True):
            z = part.to_normal(x) if isinstance(part, Marginal) else torch.full_like(x, -torch.inf)
            z = z.masked_fill(x < low, -torch.inf).masked_fill(x >= high, torch.inf)
            below = below + weight * ndtr(z)
            above = above + weight * ndtr(-z)
        return normal_score(below, above)

    def as_given(self) -> str:
        parts = [p.as_given() if isinstance(p, Marginal) else f"{p:g}" for p in self.parts]
        return " or ".join(f"{p} ({w:.3g})" for p, w in zip(parts, self.weights, strict=True))

    __repr__ = as_given
