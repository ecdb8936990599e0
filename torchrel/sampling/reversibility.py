"""Tests, with no model call, that a kernel is reversible for the standard normal density.

Chains accept a candidate by its margin alone, which is right only for such a kernel. Then a state
and its successor are exchangeable, and so any statistic that changes sign when they swap
has a symmetric distribution. For a sum of independent ones, the chance that it
exceeds ``t`` times the root of their sum of squares is at most ``exp(-t**2 / 2)`` (Hoeffding).
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchrel.errors import InputError
from torchrel.numerics import draws

Propose = Callable[[Tensor, float, Generator], Tensor]

# Whole batches are the independent draws, since a kernel may share a random number among chains.
_BATCHES = 100
_MOST_CHAINS = 200
_MOST_NUMBERS_IN_A_BATCH = 100_000
_STANDARD_ERRORS = 6.5
# As a share of the squared step. A kernel that tunes itself on its batch drifts by less than this.
_HARMLESS_DRIFT = 0.03
# Each chain is shifted up to this far along an axis, so that the tails are tested too.
_FURTHEST = 6.0
_TAIL = 3.5


def check_reversible(
    propose: Propose, name: str, dim: int, scale: float, generator: Generator
) -> None:
    """Raise an ``InputError`` if the kernel drifts at this scale."""
    with torch.no_grad():
        batches = [_drifts(propose, name, dim, scale, generator) for _ in range(_BATCHES)]
    drifts, steps = torch.stack(batches, 1)
    allowed = (_STANDARD_ERRORS * drifts.norm(dim=0)).maximum(_HARMLESS_DRIFT * steps.sum(0))
    if not (drifts.sum(0).abs() <= allowed).all():
        raise InputError(
            f"{name}.propose is not reversible for the standard normal density at a scale of "
            f"{scale:g}, so pf would be wrong. Chains do not correct for that. Propose "
            "sqrt(1 - scale**2) * u + scale * z, or add a Metropolis step on the normal density."
        )


def _drifts(propose: Propose, name: str, dim: int, scale: float, generator: Generator) -> Tensor:
    """For one batch, the sum of each statistic, and the sum of the squared steps that it sees."""
    chains = min(_MOST_CHAINS, 2 + _MOST_NUMBERS_IN_A_BATCH // dim)
    axes = (dim * draws.uniform(generator, chains, 1)).long()
    shifts = _FURTHEST * (2 * draws.uniform(generator, chains, 1) - 1)
    u = draws.normal(generator, chains, dim)
    u = u.scatter(1, axes, u.gather(1, axes) + shifts)
    v = propose(u.clone(), scale, generator)
    if not isinstance(v, Tensor) or v.shape != u.shape or not v.isfinite().all():
        raise InputError(f"{name}.propose must give a finite tensor of the same shape as u.")
    # A Metropolis step on the ratio of the shifted density to the standard one.
    log_ratios = shifts * (v - u).gather(1, axes)
    v = v.where(draws.uniform(generator, chains, 1).log() < log_ratios, u)
    step = v - u
    # Of the mean, of the spread, and round the origin: for each coordinate, and for all together.
    turn = u.roll(1, 1) * v - v.roll(1, 1) * u
    each = torch.stack([step.sum(0), (step * (u + v)).sum(0), turn.sum(0)])
    sizes = step.square().sum(0).expand_as(each)
    outwards = (shifts.sign() * step.gather(1, axes))[shifts.abs() > _TAIL]
    drifts = [each.flatten(), each.sum(1), outwards.sum()[None]]
    steps = [sizes.flatten(), sizes.sum(1), outwards.square().sum()[None]]
    return torch.stack([torch.cat(drifts), torch.cat(steps)])
