"""Values that are far from what the points around them suggest."""

from typing import NamedTuple

import torch
from torch import Tensor

_NEIGHBOURS = 5
_REWEIGHTINGS = 5
_FEWEST_POINTS = 4
_FEWEST_FOR_A_TREND = 8
_MOST_SLOPES = 100
_MOST_COLUMNS = 8
# A wild value is off by this many times the error that is usual near it, and by this share of the
# values' scatter too, since a trend may be exact.
_USUAL_ERRORS = 10.0
_SHARE_OF_SCATTER = 0.5
# With too few points for a trend, only a value of another size altogether stands out.
_TIMES_THE_VALUE = 3.0


class Wildness(NamedTuple):
    """For each value, a ``score`` that is over 1 if it is wild, and what was ``expected``."""

    score: Tensor
    expected: Tensor


def wildness(x: Tensor, y: Tensor, known: int | None = None) -> Wildness:
    """Compare finite values ``y`` with a robust linear trend in ``x``, shifted to their neighbours.

    Only the first ``known`` rows, or all, serve as the trend's points and as neighbours.
    """
    known = len(x) if known is None else known
    if known < _FEWEST_POINTS or not (varying := x[:, x.amax(0) > x.amin(0)]).numel():
        return Wildness(torch.zeros_like(y), y)
    z = (varying - varying.mean(0)) / varying.std(0)
    centre = y[:known].median(0).values
    size = scatter(y[:known])
    values = ((y - centre) / size).clamp(-1e12, 1e12)
    has_trend = known >= _FEWEST_FOR_A_TREND and z.shape[1] <= min(_MOST_SLOPES, known // 2 - 1)
    residuals = values - _trend(z, values[:known]) if has_trend else values

    distances = torch.cdist(z, z[:known])
    distances = distances.masked_fill(distances < 1e-6, torch.inf)  # itself, or a twin
    distances, neighbours = distances.topk(min(_NEIGHBOURS, known - 1), largest=False)
    errors = residuals - residuals[neighbours].median(1).values
    usual = errors[:known].abs().median(0).values + errors[neighbours].abs().median(1).values
    # Curvature tells most on a point that is further from its neighbours than they from theirs.
    reach = distances.median(1).values
    stretch = (reach / reach[neighbours].median(1).values).clamp(min=1).square()
    allowed = _USUAL_ERRORS * usual * stretch[:, None] + _SHARE_OF_SCATTER
    if not has_trend:
        allowed = allowed + _TIMES_THE_VALUE * centre.abs() / size
    return Wildness((errors.abs() / allowed).nan_to_num(0.0), centre + (values - errors) * size)


def few_columns(values: Tensor) -> Tensor:
    """Evenly spread ones, since a solver may give thousands of outputs."""
    return values[:, :: -(-values.shape[1] // _MOST_COLUMNS)]


def _trend(z: Tensor, values: Tensor) -> Tensor:
    """At all of ``z``, each column's plane through the first rows, fitted with Cauchy's weights."""
    features = torch.cat([z, torch.ones_like(values[:1, :1]).expand(len(z), 1)], 1)
    own = features[: len(values)]
    trend = values.new_zeros(len(z), values.shape[1])
    for _ in range(_REWEIGHTINGS):
        errors = (values - trend[: len(values)]).abs()
        weights = 1 / (1 + (errors / (3 * errors.median(0).values + 1e-3)).square())
        weighted = weights.T[:, None] * own.T
        gram = weighted @ own
        gram.diagonal(dim1=1, dim2=2).add_(1e-6)
        trend = features @ torch.linalg.solve(gram, weighted @ values.T[..., None])[..., 0].T
    return trend


def scatter(values: Tensor) -> Tensor:
    """Each column's, and never less than single precision leaves."""
    finite = values.where(values.isfinite(), torch.nan)
    centre = finite.nanmedian(0).values
    offsets = (finite - centre).abs()
    usual = offsets.nanmedian(0).values
    usual = usual.where(usual > 0, offsets.nanmean(0))
    return (usual + 1e-3 * finite.abs().nanmedian(0).values).nan_to_num(0.0).clamp(min=1e-300)


def gaps(now: Tensor, was: Tensor, sizes: Tensor) -> Tensor:
    """Each row's largest difference, in units of ``sizes``. It is infinite if only one is NaN."""
    same = (now == was) | (now.isnan() & was.isnan())
    return ((now - was).abs() / sizes).nan_to_num(torch.inf, torch.inf).masked_fill(same, 0).amax(1)
