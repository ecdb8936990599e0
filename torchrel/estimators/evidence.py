"""An event's probability given some evidence: that of both, over the evidence's own."""

import math
from dataclasses import replace
from typing import Any

from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread

#: The two CoVs add in squares. The evidence is the likelier event, so it gets the smaller share.
OF_EVIDENCE = 0.55
OF_BOTH = 0.83
RULED_OUT = (
    "The inputs' distributions rule the evidence out: no point was found that agrees with it. "
    "Check its sign, its units and its std, or widen the distributions."
)
_INCREDIBLE = 1e-15
# In more dimensions, a sample says too little of a covariance.
_MOST_CORRELATED = 30


def ratio(both: Estimate, evidence: Estimate) -> Estimate:
    if evidence.pf == 0:
        return Estimate(0.0)
    above = both.uncertainty
    below = evidence.uncertainty
    spread = None
    if isinstance(above, Spread):
        own = below if isinstance(below, Spread) else Spread.from_cov(evidence.cov or 0.0)
        sides = math.hypot(above.below, own.above), math.hypot(above.above, own.below)
        spread = Spread(*sides, min(above.dof, own.dof))
    doubts = [f"Of the evidence's own probability: {doubt}" for doubt in evidence.warnings]
    if evidence.pf < _INCREDIBLE:
        doubts.append(
            f"The evidence had a probability of {evidence.pf:.0e} beforehand, so pf rests on the "
            "distributions' remotest tails. Check its units, and those distributions."
        )
    return replace(
        both,
        pf=both.pf / evidence.pf,
        cov=both.cov and math.hypot(both.cov, evidence.cov or 0.0),
        error_bar=spread,
        converged=both.converged and evidence.converged,
        warnings=(*both.warnings, *doubts),
        details=both.details | _posterior(evidence.failures),
    )


def _posterior(samples: Failures | None) -> dict[str, Any]:
    """The moments of standard normal space given the evidence, from which alphas are measured."""
    if samples is None:
        return {}
    u = samples.u
    weights = samples.logs.softmax(0)
    mean = weights @ u
    centred = u - mean
    moments = {"mean": mean.tolist(), "variance": (weights @ centred.square()).tolist()}
    if u.shape[1] <= min(_MOST_CORRELATED, len(u) / 10):
        moments["covariance"] = (centred.T @ (weights[:, None] * centred)).tolist()
    return {"posterior": moments}
