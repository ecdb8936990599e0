"""Makes each round's plan: around the surrogate's likely failures, and the true ones it misses."""

from functools import partial

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.candidates import Fit
from torchrel.estimators.surrogate.chances import RESTRAINTS
from torchrel.estimators.surrogate.check import SURE, Failures
from torchrel.estimators.surrogate.cover import Cover, Outlook, spanning
from torchrel.estimators.surrogate.plan import Plan, Weighed
from torchrel.models.densities.mixture import Blend
from torchrel.numerics import draws

# A surrogate whose doubt outweighs its failures so many times does worse than none.
# Unless the blur is the solver's own noise: most of pf may then lie where the chance is slight.
_BLURRED, _NOISY = 4.0, 20.0
# A failure that was once missed keeps this share of its mass, since a surrogate may have learnt
# only its very spot.
_REMEMBERED = 0.3
_STARTS = 32


class Planner:
    """One event's.

    Attributes:
        walkers: Where the last free chains on the surrogate ended, the lowest first.
    """

    def __init__(self, event: Event) -> None:
        self._event, self._generator, self._restraint = event, event.run.generator, 2
        self.walkers, self._rough = event.calls.u[:0], False

    def plan(
        self, fit: Fit | None, failures: Failures, tips: Weighed, *, trusted: bool
    ) -> Plan | None:
        """A blurred surrogate is restrained, and a useless one gives way to true failures."""
        unaided, plan = failures.all + tips, None
        self._rough |= bool(failures.missed.any()) or len(tips.u) > 0
        anchored = failures.found > 0 or len(tips.u) > 0
        noisy = anchored and self._event.calls.noisy
        if fit is not None and (trusted or noisy or not anchored):
            self._restraint *= not noisy
            for restraint in range(self._restraint, len(RESTRAINTS))[: 2 if anchored else 4]:
                if (plan := self._led(fit, restraint, failures, tips)) is None:
                    break
                scale = max(failures.found, 2 * plan.above(0.5), plan.missed, 1e-300)
                calm = sum(
                    plan.doubt < share * (_NOISY if noisy else _BLURRED) * scale
                    for share in (1, 0.5, 0.1)
                )
                self._restraint = min(max(restraint + 1 - calm, 0), len(RESTRAINTS) - 1)
                if calm:
                    return plan
        if plan is not None and not anchored:
            return plan
        return self._mixed(self._cover(None), [], None, unaided, tips)

    def _led(self, fit: Fit, restraint: int, failures: Failures, tips: Weighed) -> Plan | None:
        known, outlook = self._event.known(), partial(fit.outlook, restraint=restraint)
        starts = [known.u[known.failed], self.walkers]
        starts = [u[draws.permutation(self._generator, len(u))[:_STARTS]] for u in starts]
        cover = self._cover(fit)
        density, self.walkers = cover.of_surrogate(outlook, torch.cat(starts), fit.directions)
        shares = (outlook(failures.all.u)[1] < SURE).double().maximum(_REMEMBERED * failures.missed)
        misses = failures.all.times(shares) + tips.times(outlook(tips.u)[1] < 0.5)
        self._rough |= 0 < SURE * failures.found < float(misses.masses.sum())
        return self._mixed(cover, [density] if density else [], outlook, misses, tips)

    def _mixed(
        self,
        cover: Cover,
        parts: list[Blend],
        outlook: Outlook | None,
        misses: Weighed,
        tips: Weighed,
    ) -> Plan | None:
        if (missed := float(misses.masses.sum())) > 0:
            parts = [*parts, cover.of_failures(*misses, tips.u, *parts)]
        if not parts:
            return None

        def chance(u: Tensor) -> Tensor:
            return 0 * u[:, 0] if outlook is None else outlook(u)[1]

        density = Blend(parts, misses.u.new_tensor([3.0, 1.0][: len(parts)]))
        plan = Plan(density, chance, missed, self._generator, self._rough)
        return plan if plan.pf + missed > 1e-100 else None

    def _cover(self, fit: Fit | None) -> Cover:
        slopes = self._event.calls.slopes
        return Cover(
            spanning(slopes.axes if fit is None else fit.directions, slopes.free), self._generator
        )
