"""The second-order reliability method (Breitung 1984; Hohenbichler and Rackwitz 1988)."""

import math
from dataclasses import replace
from typing import Literal

from scipy import special
from torch import Tensor

from torchrel.methods.form import FORM
from torchrel.niching.design_points import DesignPoints
from torchrel.numerics.special import hazard
from torchrel.sampling.hlrf import DesignPoint

# Both formulas have a pole where a term is 0, and are out by about a factor of 2 at this value.
_LEAST_TERM = 0.05
_TOLERATED_GAP = 1.2


class SORM(FORM):
    """The second-order reliability method fits a paraboloid at each design point. It has no CoV.

    Each entry of ``details["design_points"]`` also has the principal curvatures, and the
    probability beyond the point by both formulas.

    Source: Breitung (1984); Hohenbichler and Rackwitz (1988).

    Example::

        print(tr.estimate(problem, tr.SORM(formula="breitung")).beta)

    Args:
        formula: ``"hohenbichler"``, or ``"breitung"``, which is less accurate at a small beta.

    The other arguments are those of ``FORM``.
    """

    name = "sorm"
    # Its Hessian has a number for each pair of inputs.
    max_dim = 20_000

    formula: Literal["hohenbichler", "breitung"] = "hohenbichler"

    def corrected(self, found: DesignPoints, point: DesignPoint) -> DesignPoint:
        curvatures = found.differentiator.curvatures(point.u, point.direction, point.steepness)
        if found.origin_fails:  # so that a positive curvature always bends away from the origin
            curvatures = -curvatures.flip(0)
        beta = point.distance
        tail = float(special.ndtr(-beta))
        factors = {
            "breitung": _factor(beta, curvatures, tail),
            "hohenbichler": _factor(float(hazard(beta)), curvatures, tail),
        }
        details = {"curvatures": curvatures} | {k: f and f * tail for k, f in factors.items()}
        factor = factors[self.formula]
        doubt = ""
        if factor is None:
            factor = 1.0
            doubt = (
                f"{self.formula.title()}'s formula is invalid for a curvature of "
                f"{curvatures[0]:.3g} at a distance of {beta:.3g}, so the first-order value stands "
                "in and pf may be far off. Use is or auto."
            )
        # They agree to first order, so their gap shows the size of what both leave out.
        elif (factors["hohenbichler"] or math.inf) > _TOLERATED_GAP * (factors["breitung"] or 0):
            doubt = (
                "the limit state bends so far towards the origin that the second-order formulas "
                "disagree, and pf may be off by more than they do. Use is or auto."
            )
        return replace(point, factor=factor, details=point.details | details, doubt=doubt)


def _factor(scale: float, curvatures: Tensor, tail: float) -> float | None:
    """``prod(1 + scale * curvature)**-0.5``, or None where that gives no probability."""
    terms = 1 + scale * curvatures
    factor = float((-terms.log().sum() / 2).exp())
    return factor if (terms > _LEAST_TERM).all() and factor * tail < 1 else None
