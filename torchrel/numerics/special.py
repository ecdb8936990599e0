"""Normal, chi and Bessel functions that keep their digits in the tails."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)

log_ndtr: Callable[[Tensor], Tensor] = torch.special.log_ndtr
ndtri: Callable[[Tensor], Tensor] = torch.special.ndtri


def cpu_tensor(values: Any) -> Tensor:
    """In float64 and on the CPU, whatever torch's defaults are."""
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def through_numpy(function: Callable[..., Any], *tensors: Tensor) -> Tensor:
    """Apply a NumPy function, and put its result on the first tensor's device."""
    result = function(*(tensor.numpy(force=True) for tensor in tensors))
    return torch.as_tensor(result, dtype=torch.float64, device=tensors[0].device)


def ndtr(u: Tensor) -> Tensor:
    """The normal CDF. ``torch.special.ndtr`` is 2% off at -8, and 0 at -9."""
    return 0.5 * torch.erfc(-u / math.sqrt(2))


def normal_score(lower: Tensor, upper: Tensor) -> Tensor:
    """The normal quantile of a probability given with its complement, from the smaller one."""
    in_lower_tail = lower < upper
    score = ndtri(torch.where(in_lower_tail, lower, upper))
    return torch.where(in_lower_tail, score, -score)


def ndtri_exp(log_p: Tensor) -> Tensor:
    """The inverse of ``log_ndtr``."""
    return normal_score(log_p.exp(), -log_p.expm1())


def normal_log_prob(u: Tensor) -> Tensor:
    """The log-density of independent standard normals, over the last axis."""
    return -0.5 * (torch.linalg.vecdot(u, u) + u.shape[-1] * LOG_2PI)  # type: ignore[no-any-return]


def plausible(u: Tensor, probability: float) -> Tensor:
    """Whether points lie near enough to the origin to be typical of an event this rare."""
    dim = u.shape[-1]
    return u.square().sum(-1) < dim + math.sqrt(2 * dim) - 2 * math.log(probability)


def chi_sf(radius: Tensor, dim: int) -> Tensor:
    """The probability that a standard normal vector lies outside a ball."""
    return through_numpy(lambda r: special.gammaincc(dim / 2, r * r / 2), radius)


def chi_isf(probability: Tensor, dim: int) -> Tensor:
    """The inverse of ``chi_sf``."""
    return through_numpy(lambda p: np.sqrt(2 * special.gammainccinv(dim / 2, p)), probability)


def log_bessel_ratio(order: float, x: float) -> float:
    """``log(I_order(x) / x**order)``, for ``order >= -1/2`` and ``x >= 0``."""
    if x * x / 4 <= order + 1:
        k = np.arange(1, 25)
        series = np.cumprod(x * x / 4 / (k * (order + k))).sum()
        return math.log1p(series) - order * math.log(2) - math.lgamma(order + 1)
    if order < 150:
        return math.log(special.ive(order, x)) + x - order * math.log(x)
    # SciPy's ive underflows at high order: use the uniform expansion (DLMF 10.41.3).
    root = math.hypot(order, x)
    t = order / root
    terms = (
        (3 * t - 5 * t**3) / (24 * order)
        + (81 * t**2 - 462 * t**4 + 385 * t**6) / (1152 * order**2)
        + (30375 * t**3 - 369603 * t**5 + 765765 * t**7 - 425425 * t**9) / (414720 * order**3)
    )
    return (
        root - order * math.log(order + root) - (LOG_2PI + math.log(root)) / 2 + math.log1p(terms)
    )


def beta_of(probability: float) -> float:
    """The standard normal value that is exceeded with this probability."""
    return -float(special.ndtri(probability))


def hazard(beta: np.ndarray | float) -> np.ndarray:
    """The normal density over its upper tail: the slope of ``-log pf`` in ``beta``."""
    return math.sqrt(2 / math.pi) / special.erfcx(beta / math.sqrt(2))  # type: ignore[no-any-return]


def cut_normal(u: Tensor, low: float, high: float) -> Tensor:
    """The value of a standard normal cut to some bounds that has the same rank as ``u``."""
    below = float(special.ndtr(low))
    above = float(special.ndtr(-high))
    mass = float(special.ndtr(high) - below if low < -high else special.ndtr(-low) - above)
    z = normal_score(below + mass * ndtr(u), above + mass * ndtr(-u))
    return z.clamp(low, high)


def uncut_normal(z: Tensor, low: float, high: float) -> Tensor:
    """The inverse of ``cut_normal``."""
    ends = z.new_tensor([low, high])
    mass = _normal_mass(ends[0], ends[1])
    return normal_score(_normal_mass(ends[0], z) / mass, _normal_mass(z, ends[1]) / mass)


def _normal_mass(low: Tensor, high: Tensor) -> Tensor:
    return (ndtr(high) - ndtr(low)).where(low < -high, ndtr(-low) - ndtr(-high))


def with_slope(value: Tensor, argument: Tensor, log_slope: Tensor) -> Tensor:
    """``value``, with a first derivative in ``argument`` for autograd."""
    return value + (argument - argument.detach()) * log_slope.exp().nan_to_num(0.0, 0.0)
