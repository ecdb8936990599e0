"""How wide the sampler's batches may be in a run."""

from torchrel.runtime.run import Run

# About the calls of a whole run at full width. A smaller budget narrows every batch in proportion.
_FULL_RUN = 400_000
# With less, an expensive model saves few calls, since its audits fail and must be repeated.
_EXPENSIVE_SHARE = 0.25
# Memory for up to so many numbers is reused. Larger blocks are mapped afresh, which is slow.
_MOST_NUMBERS = 4_000_000
_NARROWEST = 20


def narrowed(run: Run, size: float, parts: int = 1) -> int:
    """The size of a sample, cut down for an expensive model, a small budget or many inputs.

    A sample that is made in several ``parts`` may hold more numbers.
    """
    share = min(1.0 if run.cheap else _EXPENSIVE_SHARE, run.remaining / _FULL_RUN)
    wanted = max(size * share, min(size, _NARROWEST))
    return run.affordable(int(min(wanted, parts * _MOST_NUMBERS / run.dim)))
