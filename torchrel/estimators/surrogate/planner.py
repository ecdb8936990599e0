"""Makes each round's plans: around a surrogate's likely failures, and the true ones it misses."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.chances import RESTRAINTS
from torchrel.estimators.surrogate.check import SURE, Tally
from torchrel.estimators.surrogate.cover import Cover, spanning
from torchrel.estimators.surrogate.fit import Fit
from torchrel.estimators.surrogate.plan import LEAST_PF, UNAIDED, Plan, Weighed
from torchrel.models.densities.mixture import Blend
from torchrel.niching.leads import Band
from torchrel.numerics import draws

# A surrogate whose doubt outweighs its failures so many times is restrained.
# Unless the blur is the solver's own noise: most of pf may then lie where the chance is slight.
_BLURRED, _NOISY = 4.0, 20.0
# A failure that was once missed keeps this share of its mass, since a surrogate may have learnt
# only its very spot.
_REMEMBERED = 0.3
# The latest surrogate knows the most. It gives way only to a plan that has this share of its
# relative variance or that much less, and never while its own is under the third value.
_RELAPSE, _HEAD_START, _FAIR = 0.5, 3.0, 0.6
# It takes so many calls to show that a plan serves.
_PROOF = 70
_STARTS, _SOFTENING = 32, 4000


class Covered(NamedTuple):
    """A surrogate, and a density around its likely failures."""

    fit: Fit
    density: Blend


class Planner:
    """One event's.

    Attributes:
        walkers: Where the last free chains on the surrogate ended, the lowest first.
    """

    def __init__(self, event: Event, tally: Tally, bands: list[Band], *, soft: bool) -> None:
        self._event, self._tally, self._generator = event, tally, event.run.generator
        self.walkers, self._restraint, self.rough = event.calls.u[:0], 2, False
        self._kept: Covered | None = None
        self._bands, self._soft = bands, soft

    def plans(
        self, fit: Fit | None, tips: Weighed, cov: float, *, rough: bool
    ) -> tuple[Plan | None, Plan | None]:
        """The latest surrogate's, and the best: that, the last that served, or one with none."""
        tally, known = self._tally, self._tally.failures + tips
        self.rough |= rough or bool(tally.missed.any())
        scale = float(known.masses.sum())
        covered, latest = self._latest(fit, known, tips) if fit else (None, None)
        best, least = latest, math.inf
        if latest is not None and scale:
            # Until the checks are sharp, it may be right to claim more than they have found.
            claim = min(max(latest.claim, scale), (0.5 + 10 * min(max(cov, 0.05), 0.4)) * scale)
            variance = tally.call_variance(latest) * (scale / claim) ** 2
            least = max(_RELAPSE * variance, variance - _HEAD_START * scale**2)
        # A surrogate's first few plans are often wild, and a small budget allows nothing else.
        tried = len(tips.u) or len(tally.witnesses) >= _PROOF / 2
        free = latest is None or (tried and self._event.run.remaining > 3 * _PROOF)
        if scale and free and least > _RELAPSE * _FAIR * scale**2:
            proven = self._kept if len(tally.witnesses) >= _PROOF else None
            kept = proven and self._mixed(proven, tips)
            # A blurred one would only go on missing what the later ones are learning. Noise
            # is no such blur, and costs a plan with no surrogate even more.
            noisy = bool(self._kept and self._kept.fit.soft)
            most = least if noisy or not kept else min(least, _FAIR * kept.pf**2)
            if kept and (variance := tally.call_variance(kept)) < most:
                covered, best, least = self._kept, kept, variance
            if self.unaided_variance(scale) < least and not (noisy and best):
                covered, best = self._kept, self._mixed(None, tips)
        self._kept = covered
        return latest, best

    def unaided_variance(self, pf: float) -> float:
        """That of one call with no surrogate: the usual, or what the last such check has shown."""
        calls, checks = self._event.calls, reversed(self._tally.checks)
        usual = (UNAIDED * pf) ** 2 * (1 + (0 if calls.slopes.exact else calls.rank) / 50)
        shown = next((check.call_variance for check in checks if check.plan.fit is None), 0.0)
        return min(max(shown, usual), 9 * usual)

    def _latest(
        self, fit: Fit, known: Weighed, tips: Weighed
    ) -> tuple[Covered | None, Plan | None]:
        """A blurred surrogate is restrained, and one that has sharpened is let go again."""
        calls, anchored = self._event.calls, len(known.u) > 0
        widest = calls.softest if anchored and self._soft else 0.0
        noisy, starts = anchored and (calls.noisy or widest > 0), self._starts(known, tips)
        covered, plan, first = None, None, 0 if noisy else self._restraint
        # With true failures to fall back on, it gets fewer tries.
        for restraint in range(first, len(RESTRAINTS))[: 2 if anchored else None]:
            own, cover = fit.restrained(restraint), self._cover(fit)
            density, self.walkers = cover.of_surrogate(own.outlook, starts, fit.directions)
            if density is None:
                break
            if widest and restraint == 0:
                u, seen = density.sample(_SOFTENING, self._generator), self._event.known().g[-100:]
                own = own.softened(u, Cover.weights(density, u), widest, seen)
            if (plan := self._mixed(covered := Covered(own, density), tips)) is None:
                break
            scale = max(self._tally.found, 2 * plan.above(0.5), plan.missed, 1e-300)
            blur = plan.doubt / scale / (_NOISY if noisy else _BLURRED)
            calm = sum(blur < share for share in (1, 0.5, 0.1))
            self._restraint = min(max(restraint + 1 - calm, 0), len(RESTRAINTS) - 1)
            if calm:
                break
        return covered, plan

    def _starts(self, known: Weighed, tips: Weighed) -> Tensor:
        """For the walkers: true failures, their own last points, and mirror images of those."""
        calls, generator = self._event.known(), self._generator
        starts = [calls.u[calls.failed], self.walkers]
        starts = [u[draws.permutation(generator, len(u))[: _STARTS // 2]] for u in starts]
        if len(known.u):
            starts += [tips.u, known.u[draws.resample(generator, known.masses.sqrt(), _STARTS)]]
        return torch.cat([*starts, -self.walkers[: _STARTS // 4]])

    def _mixed(self, covered: Covered | None, tips: Weighed) -> Plan | None:
        misses, parts, fit = self._tally.failures + tips, [], None
        if covered is not None:
            fit, failures, parts = covered.fit, self._tally.failures, [covered.density]
            once = self._tally.missed[self._tally.witnesses.failed]
            shares = (fit.outlook(failures.u)[1] < SURE).double().maximum(_REMEMBERED * once)
            misses = failures.times(shares) + tips.times(fit.outlook(tips.u)[1] < 0.5)
            if fit.soft:  # noise brings failures wherever there is any chance
                misses = misses.times(fit.outlook(misses.u)[1] == 0)
        if (missed := float(misses.masses.sum())) > 0:
            parts.append(self._cover(fit).of_failures(*misses, tips.u, self._bands, *parts))
        if not parts:
            return None
        density = Blend(parts, misses.u.new_tensor([3.0, 1.0][: len(parts)]))
        plan = Plan(density, fit, missed, self._generator, self.rough)
        return plan if plan.pf + missed > LEAST_PF else None

    def _cover(self, fit: Fit | None) -> Cover:
        slopes = self._event.calls.slopes
        axes = spanning(slopes.axes if fit is None else fit.directions, slopes.free)
        return Cover(
            axes, self._generator, exact=slopes.exact and 2 * len(axes) < len(slopes.inputs)
        )
