"""An event's probability given its problem's evidence: that of both, over the evidence's own."""

import math
from collections.abc import Generator
from dataclasses import replace

from torchrel.errors import InputError
from torchrel.methods.auto.accounts import Outputs
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.ladder import Ladder
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.error_bars import Spread

# The two CoVs add in squares. The evidence is the likelier event, so it gets the smaller share.
_OF_EVIDENCE, _OF_BOTH = 0.6, 0.8
_INCREDIBLE = 1e-15


def estimates(
    event: Event, outputs: Outputs, target_cov: float, decisions: list[str]
) -> Generator[Estimate, None, Estimate]:
    """Ever better ones, given the evidence if there is any. The last is also returned."""
    if not event.problem.given:
        return (yield from Ladder(event, outputs, target_cov, decisions).estimates())
    decisions.append("Estimated the evidence's probability, and then that of failure with it.")
    alone = replace(event, evidence_alone=True)
    *_, evidence = (
        Estimate(0.0),
        *Ladder(alone, outputs, _OF_EVIDENCE * target_cov, decisions).estimates(),
    )
    if evidence.pf == 0:
        raise InputError(
            "The inputs' distributions rule the evidence out: no point was found that agrees with "
            "it. Check its sign, its units and its std, or widen the distributions."
        )
    estimate = Estimate(0.0)
    for both in Ladder(event, outputs, _OF_BOTH * target_cov, decisions).estimates():
        yield (estimate := _ratio(both, evidence))
    return estimate


def _ratio(both: Estimate, evidence: Estimate) -> Estimate:
    above, below, spread = both.uncertainty, evidence.uncertainty, None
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
    )
