"""Subset simulation on scaled limit states (Rashki, Faes, Wei and Song, Eq. 10)."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError, ModelError
from torchrel.estimators.levels import level_estimate
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.methods.subset import SubsetSimulation
from torchrel.models.configured import Fraction
from torchrel.numerics.extrapolation import FEWEST_SUPPORTS, extrapolate
from torchrel.numerics.weights import effective_size
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.levels import first_level
from torchrel.sampling.points import Margin
from torchrel.sampling.relaxation import relaxed_stages
from torchrel.sampling.weakening import (
    NotNested,
    Stage,
    WeakenedLevels,
    Weakening,
    scaled,
    threshold_stages,
)

_COV_IF_COMMON = 0.05
_LEAST_EFFECTIVE_SHARE = 0.1
_WIDEST_INTERVAL = 10
_CURVE_POINTS = 8

_FELL_BACK = (
    "Scaling the inputs gave no nested failure regions, so plain subset simulation was used. "
    "That follows the slope of g, and may miss a failure mode: check pf with auto."
)
_NOT_NESTED = (
    "The weakened failure regions are not nested, or hold no sample, so pf may be too low. Give a "
    "weakening that keeps every failure as lam falls, or use auto."
)
_HOLLOW = (
    "Likely failures have safe ground behind them, as an island's have. Scaling moves such a "
    "region away, so pf may be too low: check it with auto."
)
_MISFIT = (
    "No extrapolation model passes through the support points, so pf may be far off. Raise "
    "max_levels, or use sesc."
)
_FAR = (
    "pf is extrapolated, and its interval spans more than a factor of 10. For more than a rough "
    "guide, raise max_levels or level_size, or use sesc."
)


class SESC(SubsetSimulation):
    """Subset simulation through weakened copies of the system, which no slope of ``g`` misleads.

    ``details["supports"]`` has the failure probability of each weakened system.

    Source: Rashki, Faes, Wei and Song, *Asymptotic Subset Simulation*, Eq. 10.

    Example::

        tr.estimate(problem, tr.SESC(weakening="density"))

    Args:
        level_size: The samples of each level.
        level_probability: About the share of each level that seeds the next.
        weakening: ``"scale"`` widens every input by ``1 / lam``. ``"density"`` does too, but moves
            between levels by importance weights. ``"threshold"`` lifts the failure threshold. A
            function ``(g, u, lam)`` returns the margins of a system that is weaker for
            ``lam < 1``, given the model's margin ``g`` in standard normal space.
        kernel: ``"pcn"``, ``"metropolis"``, or a kernel object.
        max_levels: The most levels after the first.
        first_lambda: Where ``lam`` starts. It is lowered if too few points fail there.
    """

    name = "sesc"
    needs_order = True
    needs_values = False
    fixed = ("target_cov",)
    #: Whether an extrapolation from the last level allowed is the method's intended answer.
    extrapolates: ClassVar[bool] = False

    level_size = 1000
    weakening: Annotated[Weakening | str, lambda _, weakening: _checked(weakening)] = "scale"
    first_lambda: Fraction = 0.5

    def forward(self, run: Run) -> Iterator[Estimate]:
        if not (yield from check_rarity(run, _COV_IF_COMMON)):
            return
        walker = Walker.of(run, self.kernel)
        if self.weakening == "threshold":
            if run.labelled:
                raise InputError(
                    'weakening="threshold" needs the model\'s values, but the model gives only '
                    'labels. Use "scale".'
                )
            first = first_level(run, self.level_size)
            yield from self._estimates(
                run, threshold_stages(first, walker, self.level_probability, self.max_levels)
            )
            return
        weakening = scaled if isinstance(self.weakening, str) else _guarded(self.weakening)
        levels = WeakenedLevels(
            weakening, walker, self.level_size, self.level_probability, self.first_lambda
        )
        stages = relaxed_stages if self.weakening == "density" else WeakenedLevels.stages
        latest = Estimate(0.0)
        try:
            for latest in self._estimates(run, stages(levels, run.dim, self.max_levels)):
                yield latest
        except NotNested:
            yield replace(latest, converged=False, warnings=(_NOT_NESTED,))
            if weakening is scaled and not run.labelled:
                plain = SubsetSimulation(self.level_size, self.level_probability, self.kernel)
                for latest in plain(run):
                    doubts = (_FELL_BACK, *latest.warnings) if latest.pf else ()
                    yield replace(latest, warnings=doubts)

    def _estimates(self, run: Run, stages: Iterator[Stage]) -> Iterator[Estimate]:
        for index, stage in enumerate(stages):
            supports = stage.supports
            run.log(lam=supports[-1].lam if supports else math.nan)
            run.log(acceptance=stage.level.acceptance)
            if stage.restored:
                estimate = level_estimate(stage.level, converged=True)
            elif len(supports) >= FEWEST_SUPPORTS:
                estimate = _extrapolated(stage, self.extrapolates and index == self.max_levels)
                estimate = replace(estimate, failures=self._failures(stage))
            elif stage.lam == 1:
                estimate = level_estimate(stage.level, converged=False)
            else:
                continue
            details: dict[str, Any] = {"supports": [s._asdict() for s in supports]}
            if stage.first_threshold and supports and run.scales is None:
                details["exceedance"] = _exceedance(run, stage, estimate.pf)
            warnings = (*estimate.warnings, _HOLLOW) if stage.hollow else estimate.warnings
            yield replace(estimate, details=estimate.details | details, warnings=warnings)

    def _failures(self, stage: Stage) -> Failures | None:
        """The real system's failures that a weakened level holds, if that is known."""
        if callable(self.weakening):
            return None
        u = stage.failures.u / stage.lam
        log_weights = (stage.lam**2 - 1) / 2 * u.square().sum(1)
        # In many dimensions one sample would take all the weight, so the weights are tempered.
        while effective_size(log_weights) < _LEAST_EFFECTIVE_SHARE * len(u):
            log_weights = log_weights / 2
        return stage.failures._replace(u=u, log_weights=log_weights)


def _extrapolated(stage: Stage, converged: bool) -> Estimate:
    ensemble = extrapolate(stage.supports)
    last = stage.supports[-1]
    pf = ensemble.pf
    low, high = ensemble.bounds
    if pf == 0:
        return Estimate(0.0)
    warnings = [] if ensemble.sound else [_MISFIT]
    warnings += [_FAR] if high > _WIDEST_INTERVAL * low else []
    note = (
        f"pf is extrapolated from weakened systems, the last of which fails with probability "
        f"{last.pf:.2g} at lam = {last.lam:.2f}. The interval holds if their trend goes on."
    )
    models = {name: math.exp(fit.log_pf) for name, fit in ensemble.fits.items()}
    return Estimate(
        pf,
        error_bar=Spread.from_bounds(pf, low, high),
        converged=converged,
        warnings=tuple(warnings),
        details={"note": note, "models": models},
    )


def _exceedance(run: Run, stage: Stage, pf: float) -> dict[str, Any]:
    """The support points at their own thresholds, and then the curve beyond them (Fig. 17)."""
    lams, probabilities, _ = map(list, zip(*stage.supports, strict=True))
    if not stage.restored and len(lams) >= FEWEST_SUPPORTS:
        beyond = np.linspace(lams[-1], 1, _CURVE_POINTS)[1:-1].tolist()
        lams += beyond
        probabilities += [extrapolate(stage.supports, lam).pf for lam in beyond]
    margins = (stage.level.points.g.new_tensor([*lams, 1]) ** -4 - 1) * (stage.first_threshold or 0)
    return {
        "threshold": run.problem.to_response(margins),
        # The models that count may change from one point to the next.
        "probability": np.minimum.accumulate([*probabilities, pf]).clip(min=pf),
        "measured": len(stage.supports) + stage.restored,
    }


def _checked(weakening: Weakening | str) -> Weakening | str:
    if not callable(weakening):
        return options.one_of("weakening", weakening, ("scale", "density", "threshold"))
    try:
        inspect.signature(weakening).bind("g", "u", "lam")
    except TypeError:
        raise InputError(
            "A weakening takes (g, u, lam), and calls the model through g so that calls are "
            "counted: lambda g, u, lam: g(u / lam), say."
        ) from None
    return weakening


def _guarded(weakening: Weakening) -> Weakening:
    """A user's weakening, which may change its tensors in place, and whose answer is checked."""

    def guarded(g: Margin, u: Tensor, lam: float) -> Tensor:
        margins = weakening(lambda x: g(x.clone()).clone(), u.clone(), lam)
        valid = isinstance(margins, Tensor) and margins.is_floating_point()
        if not valid or margins.shape != u.shape[:1] or margins.isnan().any():
            raise ModelError(
                f"The weakening must return a tensor of {len(u)} margins, none of them NaN, but at "
                f"lam = {lam:.3g} it did not."
            )
        return margins.detach().to(u)

    return guarded
