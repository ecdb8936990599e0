"""How wide the sampler's batches may be in a run."""

from torchrel.runtime.run import Run

# About the calls of a whole run at full width. A smaller budget narrows every batch in proportion.
_FULL_RUN = 400_000
_EXPENSIVE_SHARE = 0.1
# A batch of so many float64 numbers takes 100 MB, and a step holds several.
_MOST_NUMBERS = 12_500_000
_NARROWEST = 20


def narrowed(run: Run, size: float) -> int:
    """The size of a batch, cut down for an expensive model, a small budget or many inputs."""
    share = min(1.0 if run.cheap else _EXPENSIVE_SHARE, run.remaining / _FULL_RUN)
    wanted = max(size * share, min(size, _NARROWEST))
    return run.affordable(int(min(wanted, _MOST_NUMBERS / run.dim)))
