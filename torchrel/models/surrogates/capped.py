"""A process for an output that may be held at a cap, as a crack's depth is at the wall's.

A value at the cap is only a bound. And a solver mostly has a cap because the output runs away
there, faster than any logarithm straightens, so values near the cap are first drawn together by a
rational map, whose strength (its *bend*) the likelihood chooses.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.models.surrogates.process import Sites, WarpedProcess

_BENDS = (0.0, 4.0, 30.0)
# Bounds that the fit falls short of are added as values: so many at a time, so many times.
_BOUNDS_A_PASS = 4
_PASSES = 3
# Where fewer than this share of the values are off the cap, they show too little on their own.
_LEAST_FREE = 0.3


def at_cap(points: Tensor, values: Tensor) -> Tensor:
    """The rows of different points that tie at either end, unless the other values tie as well."""
    ends = torch.stack([values == values.min(), values == values.max()]).all(2)
    held: Tensor = ends[ends.sum(1).argmax()]
    tied = bool((points[held] != points[held][:1]).any())
    free = values[~held]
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
        inside = bent.clamp(0, 1)
        beyond = (bent - 1).clamp(min=0)
        gaps = inside * (1 + self.bend) / (1 + self.bend * inside) + beyond / (1 + self.bend)
        return self.cap + (self.far - self.cap) * gaps


class CappedProcess:
    """A ``WarpedProcess`` on the likeliest scale. With no cap, it is on the values themselves."""

    def __init__(
        self, sites: Sites, values: Tensor, remoteness: Tensor, last: "CappedProcess | None" = None
    ) -> None:
        earlier = {} if last is None else last._processes
        kept = ~at_cap(sites.coordinates, values)
        self._scale: Scale | None = None
        self._processes: dict[Scale | None, WarpedProcess]
        if kept.all() or kept.double().mean() < _LEAST_FREE:
            self._processes = {None: WarpedProcess(sites, values, remoteness, earlier.get(None))}
            return
        cap = float(values[~kept].max())
        far = float(values.min() if cap > values.min() else values.max())
        scales = [scale for scale in earlier if scale and scale.cap == cap]
        scales = scales or [Scale(far, cap, bend) for bend in _BENDS]

        def fitted(scale: Scale, start: WarpedProcess | None) -> WarpedProcess:
            return WarpedProcess(sites.rows(kept), scale(values[kept])[0], remoteness[kept], start)

        def misfit(scale: Scale) -> float:
            return self._processes[scale].misfit - 2 * float(scale(values[kept])[1].mean())

        self._processes = {scale: fitted(scale, earlier.get(scale)) for scale in scales}
        self._scale = scale = min(scales, key=misfit)
        for _ in range(_PASSES):
            short = (cap - self(sites, (0,))[0][:, 0]).abs().masked_fill(kept, 0)
            if not short.any():
                break
            kept[short.topk(min(int(short.count_nonzero()), _BOUNDS_A_PASS)).indices] = True
            self._processes[scale] = fitted(scale, self._processes[scale])

    def __call__(self, sites: Sites, shifts: tuple[float, ...]) -> list[Tensor]:
        """The values ``(m, k)`` at each of some numbers of standard deviations from the mean."""
        values = self._processes[self._scale](sites, shifts)
        return values if self._scale is None else [self._scale.inverse(bent) for bent in values]
