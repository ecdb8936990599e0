"""Markov chains in soft cells of the failure region, one for each component of a mixture."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchrel.models.densities.mixture import Blend, Mixture
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob
from torchrel.numerics.tensors import indices, share_of
from torchrel.sampling.chains import Move, Walker
from torchrel.sampling.points import Points

_CHAINS = 24
_FEWEST_CHAINS = 3
_CANDIDATES_A_CHAIN = 4


def chain_counts(weights: Tensor) -> Tensor:
    """How many chains each cell gets."""
    return (weights * _CHAINS).round().long().clamp(min=_FEWEST_CHAINS)


class CellChains:
    """Chains that each sample the failure density times one component's responsibility.

    The responsibilities sum to 1, so they cut the failure region into soft cells. A chain can mix
    within a cell, where it could not between them. Every other step is a leap to an independent
    point, since short steps alone take too long to cross a cell that is long and thin.

    Args:
        cell: The cell of each seed, in rising order.
    """

    def __init__(self, walker: Walker, cells: Mixture, seeds: Points, cell: Tensor) -> None:
        self.walker = walker
        self.cells = cells
        self.states = seeds
        self.cell = cell
        self.members = one_hot(cell, len(cells.weights)).to(seeds.u)
        self._scale = walker.own_scales(seeds)
        self._steps = 0
        shell = VMFNMixture().fit(torch.cat([seeds.u, -seeds.u]))
        self._leaps = Blend([cells, shell], seeds.u.new_tensor([1, 2 / cells.dim]))

    def burn_in(self, steps: int) -> None:
        """Tune each cell's step size. It then stays fixed, since tuning would bias the chains."""
        for _ in range(steps):
            self._scale = self.members @ self.means(self._move().scale)

    def advance(self, steps: int) -> tuple[Tensor, float]:
        """The next states ``(steps, chains, dim)``, and the share of the moves accepted."""
        moves = [self._move() for _ in range(steps)]
        accepted = torch.stack([move.accepted for move in moves])
        return torch.stack([move.states.u for move in moves]), share_of(accepted)

    def means(self, values: Tensor) -> Tensor:
        """Each cell's mean of values that have a row for each chain."""
        return (self.members / self.members.sum(0)).T @ values

    def own_share(self, u: Tensor) -> Tensor:
        """The responsibility of each chain's own cell, at states ``(steps, chains, dim)``."""
        shares = self.cells.responsibilities(u.flatten(0, 1)).view(*u.shape[:2], -1)
        return (shares * self.members).sum(2).clamp(min=1e-300)

    def _move(self) -> Move:
        move = self._leap() if self._steps % 2 else self._walk()
        self.states = move.states
        self._steps += 1
        return move

    def _walk(self) -> Move:
        """A step of random length. At one length, states on a ragged edge are seldom reached."""
        shrink = 1 - 0.7 * draws.uniform(self.walker.generator, len(self.cell), 1)
        move = self.walker.step(self.states, self._accept, self._scale * shrink, self._steps // 2)
        return move._replace(
            scale=(move.scale / shrink).clamp(max=self.walker.kernel.largest_scale)
        )

    def _accept(self, candidates: Points, states: Points) -> Tensor:
        if len(self.cells.weights) == 1:
            return candidates.failed
        new, old = self.own_share(torch.stack([candidates.u, states.u]))
        return candidates.failed & self._passes(new / old)

    def _leap(self) -> Move:
        """An independence Metropolis step, which calls the model only where all else agrees."""
        u, offered = self._candidates()
        both = torch.cat([u, self.states.u])
        new, old = (normal_log_prob(both) - self._leaps.log_prob(both)).chunk(2)
        tried = offered & self._passes((new - old).exp())
        g = torch.ones_like(old).masked_scatter(tried, self.walker.margin(u[tried]))
        candidates = Points(u, g)
        states = candidates.where(candidates.failed, self.states)
        return Move(states, candidates, candidates.failed, self._scale)

    def _candidates(self) -> tuple[Tensor, Tensor]:
        """A point for each chain, and whether there was one to spare.

        They are dealt out by responsibility, which then cancels from the Metropolis ratio.
        """
        generator = self.walker.generator
        cell = self.cell
        pool = self._leaps.sample(_CANDIDATES_A_CHAIN * len(cell), generator)
        bounds = self.cells.responsibilities(pool).cumsum(1)
        dealt, order = (bounds < draws.uniform(generator, len(pool), 1)).sum(1).sort(stable=True)
        rank = indices(cell) - torch.searchsorted(cell, cell)
        places = torch.searchsorted(dealt, cell) + rank
        offered = places < torch.searchsorted(dealt, cell, right=True)
        return pool[order[places.clamp(max=len(pool) - 1)]], offered

    def _passes(self, ratios: Tensor) -> Tensor:
        return draws.uniform(self.walker.generator, len(ratios)).lt(ratios)
