"""A small probability, from larger ones on a curve that ends at ``lam = 1`` (Rashki, Table 2).

Each model is linear in two of its parameters. The others lie on a grid, which is searched whole,
since a local optimiser stalls on fits as ill-conditioned as these.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from torchrel.numerics.special import hazard

FEWEST_SUPPORTS = 4

_MISFIT_LEVEL = 0.01
_LEAST_VARIANCE = 1e-4


class Support(NamedTuple):
    """A probability, estimated as the one before it times a ratio, and its CoV."""

    lam: float
    pf: float
    cov: float


class Fit(NamedTuple):
    """One model's last log-probability, its standard error, and the p-value of its residuals."""

    log_pf: float
    error: float
    p_value: float


class Ensemble(NamedTuple):
    """The models that the support points do not rule out in favour of another."""

    fits: dict[str, Fit]

    @property
    def sound(self) -> bool:
        return any(fit.p_value >= _MISFIT_LEVEL for fit in self.fits.values())

    @property
    def pf(self) -> float:
        return sum(math.exp(fit.log_pf) for fit in self.fits.values()) / len(self.fits)

    @property
    def bounds(self) -> tuple[float, float]:
        """The envelope of the models' 95% intervals (section 2.4)."""
        ends = [fit.log_pf + z * fit.error for fit in self.fits.values() for z in (-1.96, 1.96)]
        return math.exp(min(ends)), math.exp(min(max(ends), 0.0))


def extrapolate(supports: Sequence[Support], to: float = 1.0) -> Ensemble:
    lam, pf, cov = np.array(supports).T
    variances = _step_variances(pf, cov)
    # An unbiased probability's logarithm reads low by half its variance.
    log_pf = np.log(pf) + np.log1p(cov**2) / 2
    lam = np.append(lam, to)
    # Models 1 and 7 are one family. The grid spans the paper's bounds, where lam + b > 0.
    b, c = np.meshgrid(np.linspace(-0.95 * lam[0], 0, 12), np.linspace(0.25, 4, 31))
    shifted = lam + b.reshape(-1, 1)
    c = c.reshape(-1, 1)
    fits = {
        "1": _exponential(shifted**c, 0 * shifted, log_pf, variances, 4),
        "2": _index(lam, log_pf, variances),
        "3": _exponential(shifted**c, -np.log(shifted), log_pf, variances, 4),
    }
    for name, power in (("4", 1.0), ("5", 0.5), ("6", 0.0)):
        fits[name] = _exponential(lam[None] ** 2, -power * np.log(lam[None]), log_pf, variances, 2)
    # The regions are nested, so no model may rise above the last support point.
    fits = {k: fit._replace(log_pf=min(fit.log_pf, log_pf[-1])) for k, fit in fits.items()}
    # Against the best, since one noisy step fails all but a model that bends to follow it.
    least = _MISFIT_LEVEL * max(fit.p_value for fit in fits.values())
    return Ensemble({name: fit for name, fit in fits.items() if fit.p_value >= least})


def _step_variances(pf: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The variance of each step in ``log pf``.

    A step's own is noisy, and is 0 if no sample was lost. So none is taken below half of what the
    mean rate gives for its length.
    """
    drops = -np.diff(np.log(pf), prepend=0)
    pooled = cov[-1] ** 2 * drops / max(drops.sum(), _LEAST_VARIANCE)
    pooled[0] = 0
    return np.maximum(np.diff(cov**2, prepend=0), pooled / 2).clip(min=_LEAST_VARIANCE)  # type: ignore[no-any-return]


def _exponential(
    power: np.ndarray, offset: np.ndarray, log_pf: np.ndarray, variances: np.ndarray, free: int
) -> Fit:
    """``log pf = offset + log q - a power``, for the best row of ``power`` and ``offset``."""
    terms = np.stack([np.ones_like(power), power], -1)
    row, fit = _regress(terms, log_pf - offset[:, :-1], variances, free)
    return fit._replace(log_pf=fit.log_pf + offset[row, -1])


def _index(lam: np.ndarray, log_pf: np.ndarray, variances: np.ndarray) -> Fit:
    """Bucher's ``beta = a lam + b / lam**c`` (Eq. 23)."""
    beta = -special.ndtri_exp(log_pf.clip(max=-1e-3))
    decay = lam ** -np.linspace(0, 4, 17)[:, None]
    terms = np.stack([np.broadcast_to(lam, decay.shape), decay], -1)
    _, (end, error, p_value) = _regress(terms, beta[None], variances / hazard(beta) ** 2, 3)
    return Fit(float(special.log_ndtr(-end)), error * float(hazard(end)), p_value)


def _regress(terms: np.ndarray, y: np.ndarray, variances: np.ndarray, free: int) -> tuple[int, Fit]:
    """The best of the fits of ``y`` ``(rows, n)`` to ``terms`` ``(rows, n + 1, 2)``, at the end.

    Each support point inherits the error of the one before. So the fit is to the steps between
    them, which have these variances, and it carries on from the last.
    """
    std = np.sqrt(variances)
    steps = np.diff(terms, axis=1, prepend=0)
    x = steps[:, :-1] / std[:, None]
    z = np.diff(y, prepend=0) / std
    z = np.broadcast_to(z, x.shape[:2])
    inverse = np.linalg.pinv(x)
    squares = np.square(z - (x @ inverse @ z[..., None])[..., 0]).sum(1)
    row = int(squares.argmin())
    influence = std + steps[row, -1] @ inverse[row]
    p_value = float(special.chdtrc(max(len(std) - free, 1), squares[row]))
    return row, Fit(float(influence @ z[row]), float(np.linalg.norm(influence)), p_value)
