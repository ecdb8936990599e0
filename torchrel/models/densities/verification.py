"""Tests, with no model call, that a density integrates to 1 and draws from its own ``log_prob``.

Let ``q`` be the density, ``r`` a reference that is known to be sound, and ``p = q / (q + r)``. For
any function ``h``, the mean of ``h (1 - p)`` under ``q`` equals that of ``h p`` under ``r`` (Meng
and Wong 1996). The terms are bounded, so a poor reference costs power, but raises no false alarm.
"""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import Normal

from torchrel.errors import InputError
from torchrel.models.densities.base import Density
from torchrel.models.densities.gaussian import GaussianMixture
from torchrel.models.densities.mixture import Blend
from torchrel.models.densities.torch_density import TorchDensity
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.numerics.bisection import bisect
from torchrel.numerics.special import LOG_2PI
from torchrel.numerics.tensors import share_of

_NUMBERS = 400_000
_FEWEST_POINTS = 2000
_MOST_POINTS = 20_000
_FITTED_POINTS = 2000
_MOST_FULL_DIM = 300  # for a reference with a full covariance
_STANDARD_ERRORS = 6.0
_LOG_MASS_TOLERANCE = 0.01  # a normaliser may itself be an estimate
_STRAYS = 1e-3  # the share of samples that rounding may put outside the support


def verify(density: Density, name: str, device: torch.device) -> None:
    """Raise an ``InputError`` that names the fault, if there is one."""
    generator = Generator(device).manual_seed(0)
    n = min(max(_NUMBERS // density.dim, _FEWEST_POINTS), _MOST_POINTS)
    fitted, own = density.sample(_FITTED_POINTS + n, generator).split([_FITTED_POINTS, n])
    if not (own.isfinite().all() and fitted.isfinite().all()):
        raise InputError(f"{name}.sample gave NaN or infinite points. Did its training diverge?")
    reference = _reference(fitted[200:], fitted[:200], generator)
    x = torch.cat([own, reference.sample(n, generator)])
    log_q = density.log_prob(x)
    if (strays := share_of(~log_q[:n].isfinite())) > _STRAYS:
        raise InputError(
            f"{name}.log_prob is not finite at {strays:.0%} of the points that {name}.sample "
            "draws. The two must describe one density."
        )
    log_ratios = (log_q - reference.log_prob(x)).nan_to_num(0.0, 1e300, -1e300)
    log_mass = _log_mass(log_ratios)
    chances = (log_ratios - log_mass).sigmoid()
    if _unbalanced(chances, _shapes(x, log_q, chances)):
        raise InputError(
            f"{name}.sample does not draw from the density that {name}.log_prob describes, so pf "
            "would be wrong. Check that both use the same mean, spread and weights, and that "
            "log_prob has the Jacobian of any transform."
        )
    nearest = min(max(log_mass, -_LOG_MASS_TOLERANCE), _LOG_MASS_TOLERANCE)
    if _unbalanced((log_ratios - nearest).sigmoid(), torch.ones_like(x[:, :1])):
        mass = f"{math.exp(log_mass):.3g}" if abs(log_mass) < 20 else f"exp({log_mass:.4g})"
        raise InputError(
            f"{name} is not normalised: exp(log_prob) integrates to about {mass}, not 1, so pf "
            f"would be wrong by that factor. log_prob lacks a constant of about {-log_mass:.3g}. "
            f"A normal density's is -dim / 2 * log(2 pi) = {-density.dim * LOG_2PI / 2:.3g}, less "
            "the logarithm of each standard deviation."
        )


def _reference(x: Tensor, held_out: Tensor, generator: Generator) -> Density:
    """The best of a few families for these points, beside the others."""
    independent = Normal(x.mean(0), x.std(0).clamp(min=1e-12), validate_args=False)
    parts: list[Density] = [TorchDensity(independent), VMFNMixture().fit(x)]
    if x.shape[1] <= _MOST_FULL_DIM:
        parts.append(GaussianMixture(4 if x.shape[1] <= 20 else 1).fit(x, None, generator))
    merits = torch.stack([part.log_prob(held_out).mean() for part in parts])
    return Blend(parts, merits.nan_to_num(-1e300).softmax(0) + 0.05)


def _log_mass(log_ratios: Tensor) -> float:
    """The logarithm of the integral of ``q``: the divisor at which ``h = 1`` balances."""

    def too_small(log_mass: float) -> Tensor:
        return (log_ratios - log_mass).sigmoid().mean() > 0.5

    own = log_ratios.chunk(2)[0]
    return float(bisect(too_small, own.quantile(0.01) - 30, own.quantile(0.99) + 30, 40)[0])


def _shapes(x: Tensor, log_q: Tensor, chances: Tensor) -> Tensor:
    """Functions ``h``, within 1 of 0, that show a wrong place or spread but not a wrong mass."""
    values = torch.cat([x, log_q.clamp(-1e100, 1e100)[:, None]], dim=1)
    offsets = values - values[:_FITTED_POINTS].median(0).values
    scores = (offsets / (2 * offsets[:_FITTED_POINTS].abs().median(0).values + 1e-12)).tanh()
    shapes = torch.cat([scores / 2, scores.square(), chances[:, None]], dim=1)
    overlaps = chances * (1 - chances) + 1e-300
    return shapes - overlaps @ shapes / overlaps.sum()


def _unbalanced(chances: Tensor, functions: Tensor) -> bool:
    """Whether the identity fails for any column. The first half of the rows are from ``q``."""
    p_own, p_other = chances[:, None].chunk(2)
    h_own, h_other = functions.chunk(2)
    differences = h_own * (1 - p_own) - h_other * p_other
    n = len(differences)
    # The last term covers large terms too rare to have been seen, as in Bernstein's inequality.
    allowed = _STANDARD_ERRORS * differences.std(0) / math.sqrt(n) + 20 / n
    return bool((differences.mean(0).abs() > allowed).any())
