"""A process for an output that may be held at a cap, as a crack's depth is at the wall's.

A value at the cap is only a bound. And a solver mostly has a cap because the output runs away
there, faster than any logarithm straightens, so the scale may be bent towards the cap.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.models.surrogates.process import Sites, WarpedProcess

_BENDS = (0.0, 4.0, 30.0)
_PASSES, _BOUNDS_A_PASS = 3, 4


def at_cap(points: Tensor, values: Tensor) -> Tensor:
    """The rows of different points that tie at either end, unless the other values tie as well."""
    ends = torch.stack([values == values.min(), values == values.max()]).all(2)
    held: Tensor = ends[ends.sum(1).argmax()]
    tied, free = bool((points[held] != points[held][:1]).any()), values[~held]
    return held & (tied and len(free.unique()) > max(0.8 * len(free), 8))


class Scale(NamedTuple):
    """From 0 at the ``cap`` to 1 at the ``far`` end of the values, and flattest at the cap."""

    far: float
    cap: float
    bend: float

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The values on this scale, and the logarithms of its slopes, but for a constant."""
        gaps = (values - self.cap) / (self.far - self.cap)
        divisors = 1 + self.bend * (1 - gaps).clamp(min=0)
        bent = gaps / divisors + self.bend * (gaps - 1).clamp(min=0)
        return bent, ((1 + self.bend) / divisors.square()).log()

    def inverse(self, bent: Tensor) -> Tensor:
        inside, beyond = bent.clamp(0, 1), (bent - 1).clamp(min=0)
        gaps = inside * (1 + self.bend) / (1 + self.bend * inside) + beyond / (1 + self.bend)
        return self.cap + (self.far - self.cap) * gaps


class CappedProcess:
    """A ``WarpedProcess`` on the likeliest scale. With no cap, it is on the values themselves."""

    def __init__(self, *, noisy: bool) -> None:
        self._plain = self._process = WarpedProcess(noisy=noisy)
        self._bent = {bend: WarpedProcess(noisy=noisy) for bend in _BENDS}
        self._scale: Scale | None = None

    def fitted(
        self, sites: Sites, values: Tensor, remoteness: Tensor, *, tune: bool
    ) -> "CappedProcess":
        """A copy. A bound is left out, unless the fit to the other values falls short of it.

        Where most values are at the cap, the others show too little, so all are fitted as they are.
        """
        new, kept = copy.copy(self), ~at_cap(sites.coordinates, values)
        if kept.all() or kept.sum() < 0.3 * len(kept):
            new._plain = new._process = copy.copy(self._plain)
            new._process.fit(sites, values, remoteness, tune=tune or self._scale is not None)
            new._scale = None
            return new

        def misfit(scale: Scale, *, tune: bool) -> float:
            bent, slopes = scale(values[kept])
            new._bent[scale.bend].fit(sites.rows(kept), bent, remoteness[kept], tune=tune)
            return new._bent[scale.bend].misfit - 2 * float(slopes.mean())

        new._bent = {bend: copy.copy(process) for bend, process in self._bent.items()}
        cap, scale = float(values[~kept].max()), self._scale
        if tune or scale is None or scale.cap != cap:
            far = float(values.min() if cap > values.min() else values.max())
            scales = [Scale(far, cap, bend) for bend in _BENDS]
            scale = min(scales, key=lambda scale: misfit(scale, tune=True))
        else:
            misfit(scale, tune=False)
        new._scale, new._process = scale, new._bent[scale.bend]
        for _ in range(_PASSES):
            short = (cap - new.unwarp(new.predict(sites)[0])[:, 0]).abs() * ~kept
            if not (count := int(short.count_nonzero())):
                break
            kept[short.topk(min(count, _BOUNDS_A_PASS)).indices] = True
            misfit(scale, tune=False)
        return new

    def predict(self, sites: Sites) -> tuple[Tensor, Tensor]:
        return self._process.predict(sites)

    def unwarp(self, warped: Tensor) -> Tensor:
        values = self._process.unwarp(warped)
        return values if self._scale is None else self._scale.inverse(values)
