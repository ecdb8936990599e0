"""Psi sampling, for a model that gives only labels (Vorechovsky 2022)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.models.configured import Positive, Whole
from torchrel.models.surrogates.kriging import Kriging
from torchrel.models.surrogates.spline import Spline, tamed
from torchrel.models.surrogates.voronoi import Voronoi
from torchrel.numerics.weights import mean_and_cov
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run
from torchrel.sampling.points import Margin, Points
from torchrel.sampling.psi.design import PsiDesign
from torchrel.sampling.psi.ring import integration_nodes
from torchrel.sampling.psi.shells import shell

_CALLS_WITHOUT_A_BUDGET = 5000
_GROWTH_BETWEEN_ESTIMATES = 1.3
_INTERIM_NODES = 2**11
_FINAL_NODES = 2**15
_NEAREST_UP_TO_DIM = 3
# The standard deviation of log pf, for each dimension and each pf's worth of reclassified ground.
# Errors on either side of a boundary mostly cancel, but ground that no point has reached is always
# taken as safe, so the truth is more often above. Both are calibrated on generated problems.
_ERROR_BELOW = 1 / 12
_ERROR_ABOVE = 1 / 8
_MOST_MOVED = 1.0
_MOST_HOLLOW = 0.1
_MOST_DISPUTED = 0.5
_BEHIND = 0.5

_NOTE = (
    "pf is a surrogate's. The interval covers the integration and the doubt about the boundaries "
    "that were found, but not a failure region that no point has hit."
)
_ISLANDS = (
    "Part of the failure region has safe ground behind it, so it may be made of islands or thin "
    "bands, of which psi finds only some. pf may be too low: check it with mc or auto."
)
_UNSETTLED = (
    "The surrogate was still changing by more than pf itself, so pf may be far off. Allow more "
    'calls with a smaller tolerance, or use surrogate="spline".'
)
_DISPUTED = (
    "Kriging disagrees with the labels about where failure lies, as it does when the model jumps, "
    'so pf may be far off. Use surrogate="spline".'
)


class PsiSampling(Estimator):
    """Psi sampling needs only labels, and takes a few hundred calls in a few dimensions.

    Each call goes where it classifies the most probability, ``psi``: on a shell that explores, or
    on a boundary between two states. The probability is that of a surrogate of those calls.

    Source: Vorechovsky (2022).

    Example::

        tr.estimate(problem, tr.PsiSampling(tolerance=0.05))

    Args:
        tolerance: It stops when ``psi`` falls below this share of ``pf``.
        batch_size: The points of each round.
        surrogate: ``"nearest"`` takes the nearest point's state. ``"spline"`` draws a smooth
            surface between the labels. ``"kriging"`` interpolates the model's values.
            ``"auto"`` is the first in up to three dimensions, and the second in more.
    """

    name = "psi"
    needs_order = True
    max_dim = 10

    tolerance: Positive = 0.01
    batch_size: Whole = 1
    surrogate: Literal["auto", "nearest", "spline", "kriging"] = "auto"

    def forward(self, run: Run) -> Iterator[Estimate]:
        first = torch.cat([run.origin, shell(1, run.dim, run.generator)])  # in one round
        design = PsiDesign(first, run.respond(first), run.generator)
        limit = run.max_calls or _CALLS_WITHOUT_A_BUDGET
        estimate = Estimate(0.0)
        due = 0.0
        while True:
            u, psi = design.best(run.affordable(self.batch_size))
            spent = not len(u) or run.n_calls >= limit
            if run.n_calls >= due or (estimate.pf == 0 and design.points.failed.any()):
                run.log(psi=psi)
                yield (estimate := self._estimate(run, design.points, _INTERIM_NODES))
                due = _GROWTH_BETWEEN_ESTIMATES * run.n_calls
            if spent or psi < self.tolerance * estimate.pf:
                run.log(psi=psi)
                estimate = self._estimate(run, design.points, _FINAL_NODES)
                converged = psi < self.tolerance * estimate.pf
                yield replace(estimate, converged=converged)
                # A spent budget goes on to the call below, which ends the run and says why.
                if converged or not len(u) or (spent and not run.max_calls):
                    return
            design.add(u, run.respond(u))

    def _estimate(self, run: Run, points: Points, size: int) -> Estimate:
        if self.surrogate == "kriging" and run.labelled:
            raise InputError(
                'surrogate="kriging" needs the model\'s values, but the model gives only labels. '
                'Use "spline" or "nearest".'
            )
        if not points.failed.any():
            return Estimate(0.0)
        surrogate = self._fitted(points)
        u, log_weights = integration_nodes(surrogate, points, size, run.generator)
        fails = surrogate(u) <= 0
        pf, cov = mean_and_cov(log_weights.masked_fill(~fails, -math.inf))
        if pf == 0:
            return Estimate(0.0, model=surrogate)
        shares = (log_weights - log_weights[fails].logsumexp(0)).exp()
        moved = float(shares[fails != (self._fitted(_earlier(points))(u) <= 0)].sum())
        warnings = [_UNSETTLED] if moved > _MOST_MOVED else []
        if not points.failed[0] and shares[_hollow(surrogate, u) & fails].sum() > _MOST_HOLLOW:
            warnings.append(_ISLANDS)
        if isinstance(surrogate, Kriging):
            by_labels = Spline(labels=True).fit(points.u, points.g)(u) <= 0
            warnings += [_DISPUTED] if shares[fails != by_labels].sum() > _MOST_DISPUTED else []
        below, above = (math.hypot(cov, r * run.dim * moved) for r in (_ERROR_BELOW, _ERROR_ABOVE))
        return Estimate(
            pf,
            (below + above) / 2,
            Spread(below, above),
            failures=Failures(u[fails], log_weights[fails]),
            model=surrogate,
            warnings=tuple(warnings),
            details={"note": _NOTE, "integration_cov": cov, "reclassified": moved},
        )

    def _fitted(self, points: Points) -> Voronoi | Spline | Kriging:
        few = self.surrogate == "auto" and points.u.shape[1] <= _NEAREST_UP_TO_DIM
        if few or self.surrogate == "nearest" or points.failed.all():
            return Voronoi().fit(points.u, points.g)
        if self.surrogate == "kriging":
            return Kriging().fit(points.u, tamed(points.g))
        return Spline(labels=True).fit(points.u, points.g)


def _earlier(points: Points) -> Points:
    """The design halfway from its first failure to now."""
    return points[: (int(points.failed.nonzero()[0]) + len(points) + 1) // 2]


def _hollow(surrogate: Margin, u: Tensor) -> Tensor:
    """Which points have safe ground a little further from the origin."""
    return surrogate(u + _BEHIND * torch.nn.functional.normalize(u)) > 0
