"""Markov chain optimisers: subset simulation with one chain a level (Kinnear 4.1.1)."""

from torchrel.numerics.tensors import indices, squared_norms
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.points import Points, Region

# An optimiser has stalled when this many levels together close less than this share of its gap.
_PATIENCE = 3
_LEAST_GAIN = 0.02
# Beyond the shell where the inputs lie by this much, no probability is left that matters.
_REACH = 12.0


def descend(
    walker: Walker, seeds: Points, steps: int, levels: int, within: Region | None = None
) -> Points:
    """The lowest point that each seed's optimiser reaches. It stops on failure, or once it stalls.

    The optimisers move in lock step. Each level is a chain that stays below the best point so far.
    """
    best = Points(seeds.u.clone(), seeds.g.clone())
    scales = walker.own_scales(seeds)
    record = [seeds.g]
    active = ~seeds.failed
    for _ in range(levels):
        if not active.any():
            break
        chains = walker.run(best[active], below(best.g[active], within), steps, scales[active])
        # Among equals take the latest, so that an optimiser wanders across a plateau.
        lowest = steps - 1 - chains.states.g.flip(0).argmin(0)
        found = chains.states[lowest, indices(lowest)]
        best.u[active] = found.u
        best.g[active] = found.g
        scales[active] = chains.scale
        record.append(best.g.clone())
        active &= ~best.failed & (squared_norms(best.u) < best.u.shape[1] + _REACH**2)
        if len(record) > _PATIENCE:
            active &= best.g < (1 - _LEAST_GAIN) * record[-1 - _PATIENCE]
    return best
