"""Samples the limit state, over which the gradient of pf is an integral.

For a margin g, ``d pf / dθ = -∫ φ(u) (dg/dθ) / |dg/du| dS``, over the surface ``g = 0``. With
standard normal u and v, the path ``u cos t + v sin t`` is a stationary process. By Rice's formula
it leaves the failure region through dS at the rate ``φ(u) dS / sqrt(2π)``. A path that starts at a
failure sample is in an excursion, which it picks in proportion to its duration τ. So

    d log pf / dθ = -sqrt(2π) E[(dg/dθ) / (|dg/du| τ)],

at either end of the excursion. This needs no smoothing, and no direction or scale for a mode.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.numerics import draws
from torchrel.numerics.tensors import indices, norms, rows_where
from torchrel.runtime.estimate import Failures
from torchrel.runtime.run import Run

#: The paths form so many independent groups, whose spread gives the gradient's standard error.
GROUPS = 20
# Paths advance by this angle over beta, which is about a fifth of a usual excursion. Where failure
# is common they take short steps, or they would pass over the corners of the safe region.
_STEP_TIMES_BETA = 0.5
_COMMON_BETA = 1.5
_COMMON_STEP = 0.1
#: A bracket is narrowed to this share of its excursion, which limits the gradient's precision too.
PRECISION = 3e-3
# The second is for roots that look rough.
_TOLERANCES = (PRECISION, 1e-8)
_NARROWEST = 1e-13
# After so many secant steps, a bracket is halved instead.
_SECANT_STEPS = 4
# At a root, the margin is within so many times its change over the bracket, or its rounding error
# in standard deviations.
_ROOT_SLACK = 3.0
_ROUNDING = 1e-3
# So small a share of rough roots is left out, since kinks and rounding explain it.
_ROUGH_SHARE = 0.01
_MEAN_SPEED = math.sqrt(math.pi / 2)


class NoGradient(ModelError):
    """Autograd does not give the derivatives of the model, or they do not give that of pf."""


class Surface(NamedTuple):
    """Points on the limit state. A change dg in their margins adds ``weights @ dg`` to log pf.

    Attributes:
        steepness: The length of the margin's gradient at each point.
        groups: The group of each point.
        shares: Each group's share of the paths.
    """

    u: Tensor
    weights: Tensor
    steepness: Tensor
    groups: Tensor
    shares: Tensor


def sample_surface(run: Run, failures: Failures, beta: float, free: Tensor, size: int) -> Surface:
    """The ends of the excursions through about ``size`` of the failures.

    Args:
        beta: The reliability index, which shows how long excursions last.
        free: A mask of the coordinates that move. Those of discrete inputs are held.
    """
    starts, groups = _stratified(run, failures, size)
    step = _STEP_TIMES_BETA / beta if beta > _COMMON_BETA else _COMMON_STEP
    paths = _Paths(run, starts, free, step)
    paths.narrow(paths.rows, PRECISION)
    ended = paths.durations().isfinite()
    u, steepness, speeds = _roots(run, paths, rows_where(ended))
    kept = steepness > 0
    # The speed through the surface has a Rayleigh distribution, whatever the place. On a plane the
    # duration is in proportion to it, so as a control variate it removes nearly all the variance.
    rates = (1 / paths.durations()).where(kept, 0.0)
    control = rates * (speeds / _MEAN_SPEED - 1)
    share = ((rates.mean() - rates) @ control / (control @ control)).nan_to_num(0.0).clamp(0, 1)
    weights = -math.sqrt(2 * math.pi) * (rates + share * control) / (len(rates) * steepness)
    shares = groups.bincount(minlength=GROUPS).double() / len(groups)
    return Surface(u[kept], weights[kept], steepness[kept], groups.repeat(2)[kept], shares)


def _stratified(run: Run, failures: Failures, size: int) -> tuple[Tensor, Tensor]:
    """Equally weighted failures and their groups. In each group, every mode gets its due share."""
    u, _, modes, ancestors, _ = failures
    groups = (draws.permutation(run.generator, len(u)) if ancestors is None else ancestors) % GROUPS
    order = (groups if modes is None else groups * (modes.max() + 1) + modes).argsort(stable=True)
    rows = order[draws.resample(run.generator, failures.logs.softmax(0)[order], size)]
    return u[rows], groups[rows]


class _Paths:
    """Brackets the first exit on each path. The second half of the rows runs the first backwards.

    Attributes:
        inside, outside: The angles of a failed point and of a safe one, infinite until it is found.
    """

    def __init__(self, run: Run, starts: Tensor, free: Tensor, step: float) -> None:
        velocities = draws.normal(run.generator, *starts.shape) * free
        self.free = free
        self.rows = indices(starts, 2 * len(starts))
        self._margin = run.evaluate
        self._step = step
        self._starts = starts.repeat(2, 1)
        self._velocities = torch.cat([velocities, -velocities])
        self._g_inside = run.evaluate(starts).repeat(2)
        self._g_outside = torch.full_like(self._g_inside, math.inf)
        self.inside = torch.zeros_like(self._g_inside)
        self.outside = self._g_outside.clone()

    def at(self, rows: Tensor, t: Tensor) -> Tensor:
        turned = self._starts[rows] * t.cos()[:, None] + self._velocities[rows] * t.sin()[:, None]
        return turned.where(self.free, self._starts[rows])

    def velocity(self, rows: Tensor, t: Tensor) -> Tensor:
        return self.at(rows, t + math.pi / 2) * self.free

    def durations(self) -> Tensor:
        return self._secant().view(2, -1).sum(0).repeat(2)

    def narrow(self, rows: Tensor, tolerance: float) -> None:
        """Step out and then close in, with one round for all the rows that need either."""
        inside = self.inside
        tries = torch.zeros_like(inside)
        while True:
            outside = self.outside
            bounds = outside.minimum(inside + self._step)
            least = (tolerance * bounds.view(2, -1).sum(0).repeat(2)).clamp(min=_NARROWEST)
            rows = rows[((outside - inside > least) & (inside < 2 * math.pi))[rows]]
            if not len(rows):
                return
            middle = (inside + outside) / 2
            # A step just past the secant's root closes the bracket from its far side too.
            secant = self._secant()
            guess = (secant + least / 3 * (middle - secant).sign()).where(
                tries < _SECANT_STEPS, middle
            )
            t = guess.where(outside.isfinite(), bounds)[rows]
            tries += outside.isfinite()
            g = self._margin(self.at(rows, t))
            failed = g <= 0
            inside[rows[failed]] = t[failed]
            self._g_inside[rows[failed]] = g[failed]
            outside[rows[~failed]] = t[~failed]
            self._g_outside[rows[~failed]] = g[~failed]

    def _secant(self) -> Tensor:
        share = (self._g_inside / (self._g_inside - self._g_outside)).nan_to_num(0.5).clamp(0, 1)
        return self.inside + share * (self.outside - self.inside)


def _roots(run: Run, paths: _Paths, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A point at each of these exits, the margin's steepness there, and the path's speed across.

    Where modes have unlike scales, one may govern the margin right up to one side of another's
    root. So each end of a bracket is tried, until the margin's slope there leads to the root.
    """
    u = paths.at(paths.rows, paths.inside)
    steepness = torch.zeros_like(paths.inside)
    speeds = torch.zeros_like(paths.inside)
    count = len(rows)
    for tolerance in _TOLERANCES:
        paths.narrow(rows, tolerance)
        for ends in (paths.outside, paths.inside):
            if not len(rows):
                break
            u[rows] = paths.at(rows, ends[rows])
            linearised = run.linearise(u[rows])
            if linearised is None:
                raise NoGradient(
                    "Autograd cannot trace the model from its inputs to its margin. Write it with "
                    "torch operations, or give its derivatives by a torch.autograd.Function."
                )
            response, gradients = linearised
            lengths = norms(gradients * paths.free)
            slopes = (gradients * paths.velocity(rows, ends[rows])).sum(1).abs()
            change = slopes * (paths.outside - paths.inside)[rows]
            found = response.g.abs() < _ROOT_SLACK * change + _ROUNDING * lengths
            found &= lengths.isfinite()
            steepness[rows[found]] = lengths[found]
            speeds[rows[found]] = (slopes / lengths)[found]
            rows = rows[~found]
        if len(rows) <= _ROUGH_SHARE * count:
            return u, steepness, speeds
    raise NoGradient(
        f"The margin jumps, or has no finite slope, on {len(rows) / count:.0%} of the limit state, "
        "so its derivatives do not give that of pf. Make it pass through 0 smoothly or with a kink."
    )
