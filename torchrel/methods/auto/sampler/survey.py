"""Finds which coordinates a problem's failure depends on, and a way into its failure region."""

import torch
from torch import Tensor

from torchrel.estimators.levels import level_estimate, mean_of
from torchrel.methods.auto.leads import leaders
from torchrel.methods.auto.sampler.event_run import EventRun
from torchrel.methods.auto.sampler.launch import Launch, on_limit_state, within_budget
from torchrel.methods.auto.sampler.measuring import typical_failures, weighted_failures
from torchrel.methods.auto.sampler.screened import ScreenedSampler
from torchrel.niching.boundary import sloping
from torchrel.niching.directions import Directions
from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker
from torchrel.sampling.kernels import PCN
from torchrel.sampling.levels import Level, subset_levels
from torchrel.sampling.points import Points

#: Up to this many inputs are searched as they are, at once or when a subspace has served badly.
MOST_DIRECT, _MOST_DIRECT_AT_NEED = 10, 20
# Some 30 of these points, with up to four times the inputs' spread, cross a plane at a beta of 5.
# More batches follow until the failures are enough to test a subspace with.
_WIDE_POINTS, _MORE_WIDE_BATCHES, _ENOUGH_WIDE_FAILURES = 512, 3, 20
# The levels reach 1e-14. Under this CoV a run is unlikely to have lost a mode that matters.
_LEVELS, _SUBSET_RUNS, _SUBSET_COV = 14, 4, 0.35
# The shares of what is left of a budget, which keep over half of it for measuring.
_WIDE_SHARE, _FURTHER_SHARE, _LEVEL_SHARE = 1 / 6, 1 / 20, 1 / 12
# A direction's calls for each input, with those that test it: from values, and from labels alone.
_BY_VALUES, _BY_LABELS = 3, 12


class Survey:
    """What is known of a problem before it is measured.

    Attributes:
        decisions: What was chosen and why, in sentences for the user.
        subset: An estimate by subset simulation, if that was needed to reach the failure region.
    """

    def __init__(self, run: EventRun, decisions: list[str], *, thin: bool) -> None:
        self.run, self.decisions, self._thin = run, decisions, thin
        self.directions = _directions(run, run.dim if run.dim <= MOST_DIRECT else 0)
        self.subset: Estimate | None = None
        known = Points.cat(run.first)
        self._seen = [known := known[known.u.norm(dim=1).argsort()]]
        # They hold any mode whose discovery ended a lower rung.
        self._leads = known[known.failed][leaders(known.u[known.failed])]

    @property
    def reduced(self) -> bool:
        return self.directions.basis.shape[1] < self.run.dim

    def sampler(self) -> ScreenedSampler | None:
        """A sampler that starts from every failure mode found, or None if there is none."""
        if self.reduced:
            self._reduce()
        else:
            self.decisions.append("Searched the inputs as they are, since they are few.")
        if self.run.labelled:
            return self._launch().by_search()
        if not self.directions.diffuse:
            return self._launch().by_search() or self._by_levels()
        (wide,) = self._seen
        if sampler := self._by_levels():
            return sampler
        # The margin leads nowhere, so labels are all there is to go by.
        self._seen = [wide]
        self.directions.explain_failures(wide[wide.failed], self._affordable(4, _BY_LABELS))
        return self._launch().by_search()

    def widened(self, estimate: Estimate) -> ScreenedSampler | None:
        """A sampler with more directions, from the heaviest failures, or None if they show none."""
        run, directions, rank = self.run, self.directions, self.directions.subspace.rank
        failures, weights = weighted_failures(estimate)
        if run.dim <= _MOST_DIRECT_AT_NEED:
            self.decisions.append("Searched all directions, since a few gave uneven weights.")
            self.directions, self._seen = (
                _directions(run, run.dim),
                [on_limit_state(failures[-100:])],
            )
            return self._launch().by_search()
        heaviest = on_limit_state(failures[weights.argsort(descending=True)[:24]])
        directions.explain_failures(heaviest, self._affordable(3, _BY_LABELS), tolerated=0.2)
        if directions.diffuse:
            directions.add_trend(Points.cat(self._seen))
        if directions.subspace.rank == rank:
            return None
        self.decisions.append("Added directions, since the weights were too uneven without them.")
        return self._launch().from_failures(typical_failures(estimate, run.generator).unique(dim=0))

    def including(self, missed: Tensor, estimate: Estimate) -> ScreenedSampler:
        """A sampler on an estimate's failures, and on some that it overlooked."""
        run = self.run
        self.decisions.append("Found a mode that the sampler had overlooked, and measured again.")
        if run.dim <= _MOST_DIRECT_AT_NEED:
            self.directions = _directions(run, run.dim)
        else:
            self.directions.explain_failures(
                on_limit_state(missed.flip(0)), self._affordable(6, _BY_LABELS), 0.2
            )
        return self._launch().from_failures(
            torch.cat([typical_failures(estimate, run.generator), missed])
        )

    def _reduce(self) -> None:
        """Find directions from widely spread points."""
        directions, wide = self.directions, self._wide_points()
        directions.diffuse = directions.radius_explains(wide[wide.failed])
        if not directions.diffuse:
            directions.explain_values(wide, self._affordable(99, _BY_VALUES))
        if not directions.diffuse or self.run.labelled:
            failures = Points.cat([self._leads, wide[wide.failed]])
            directions.explain_failures(failures, self._affordable(9, _BY_LABELS))
        found = directions.basis.shape[1]
        directions.diffuse |= not found
        self.decisions.append(
            "No few directions explain the model: many inputs act together."
            if directions.diffuse
            else f"Worked in {found} of {self.run.dim} directions, which explain the model."
        )
        self._seen = [Points.cat([wide, *self._seen])]

    def _wide_points(self) -> Points:
        run = self.run
        size = within_budget(run, _WIDE_POINTS, _WIDE_SHARE)
        spreads = torch.linspace(1.2, 4, size, dtype=torch.float64, device=run.device)[:, None]
        wide = Points.at(spreads * draws.normal(run.generator, size, run.dim), run.evaluate)
        for _ in range(_MORE_WIDE_BATCHES):
            if wide.failed.sum() >= _ENOUGH_WIDE_FAILURES:
                break
            widest = 4 * draws.normal(
                run.generator, within_budget(run, size, _FURTHER_SHARE), run.dim
            )
            wide = Points.cat([wide, Points.at(widest, run.evaluate)])
        return wide

    def _by_levels(self) -> ScreenedSampler | None:
        """Reach failure by subset simulation, which needs no directions, and then learn some."""
        run, directions = self.run, self.directions
        size = within_budget(run, max(500, run.dim) if self.reduced else 250, _LEVEL_SHARE)
        self._seen = []
        self.subset = self._subset(size)
        if self.subset.failures is None or self.subset.pf == 0:
            return None
        self.decisions.append("Reached the failure region by subset simulation.")
        failures = self.subset.failures.u
        failures = failures[draws.permutation(run.generator, len(failures))]
        if not self.reduced:
            return self._launch().from_failures(failures)
        seen = Points.cat(self._seen)
        directions.condense(8)
        directions.diffuse = True
        directions.add_trend(seen)
        directions.add_trend(seen[-size:])
        # Normals from labels cost six times as much, and on a rough limit state say less.
        smooth = bool(sloping(run.evaluate, seen[-8:], run.generator).double().mean() > 0.5)
        if smooth:
            directions.explain_failures(self._leads, self._affordable(3, _BY_VALUES))
            directions.explain_failures(
                on_limit_state(failures), self._affordable(13, _BY_VALUES), 0.1
            )
            # The levels follow one slope. Another, in other directions, may lead to its own mode.
            directions.explain_values(seen[:size], self._affordable(5, _BY_VALUES))
        return self._launch().from_failures(failures, search_too=smooth)

    def _subset(self, size: int) -> Estimate:
        """A few runs if one is too uncertain: it may have lost a mode that another keeps."""
        run, estimates = self.run, []
        walker = Walker(self._keep, PCN(), run.generator)
        for _ in range(_SUBSET_RUNS):
            first = Level.first(Points.at(draws.normal(run.generator, size, run.dim), self._keep))
            *_, last = subset_levels(first, walker, 0.1, _LEVELS)
            estimates.append(level_estimate(last, converged=False))
            mean = mean_of(estimates)
            if mean.cov is None or mean.cov < _SUBSET_COV or run.remaining < 40 * size:
                break
        return mean

    def _launch(self) -> Launch:
        subspace, leads = self.directions.subspace, self._leads.u
        return Launch(self.run, self._keep, subspace, self._seen, leads, self._thin, self.decisions)

    def _keep(self, u: Tensor) -> Tensor:
        """The margins at some points, which are kept to learn from."""
        self._seen.append(Points.at(u, self.run.evaluate))
        return self._seen[-1].g

    def _affordable(self, directions: int, calls_a_dimension: int) -> int:
        """So many directions, or as many as the budget has room for at this price each."""
        return int(min(directions, self.run.remaining / (calls_a_dimension * self.run.dim)))


def _directions(run: Run, known: int) -> Directions:
    """Directions that start from so many of the inputs' own axes."""
    axes = torch.eye(run.dim, known, dtype=torch.float64, device=run.device)
    return Directions(run.evaluate, run.generator, axes)
