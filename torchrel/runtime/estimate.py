"""What a method reports as it goes."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchrel.runtime.results.error_bars import UNKNOWN, ErrorBar, Spread


class Failures(NamedTuple):
    """Failure points ``(n, dim)`` in standard normal space.

    The weights may have any scale, and are equal if None. Mode labels are found from the points'
    directions if None, and then points of Markov chains need ``ancestors``: a label that relatives
    share. A surrogate's points bring their own ``margins``, a column for each component.
    """

    u: Tensor
    log_weights: Tensor | None = None
    modes: Tensor | None = None
    ancestors: Tensor | None = None
    margins: Tensor | None = None


@dataclass(frozen=True)
class Estimate:
    """A method's answer so far. The last one that it yields becomes the result.

    Attributes:
        error_bar: The source of intervals. If None, they follow from ``cov``.
        converged: Whether the method's own stopping rule is met.
        warnings: Doubts about this estimate: what looks wrong, and what to try.
        details: What is particular to the method, as plain JSON values.
    """

    pf: float
    cov: float | None = None
    error_bar: ErrorBar | None = None
    converged: bool = False
    failures: Failures | None = None
    model: nn.Module | None = None
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "pf", min(float(self.pf), 1.0))
        if self.cov is not None and (self.pf == 0 or not math.isfinite(self.cov)):
            object.__setattr__(self, "cov", None)

    @property
    def uncertainty(self) -> ErrorBar:
        if self.error_bar is not None and (self.pf > 0 or not isinstance(self.error_bar, Spread)):
            return self.error_bar
        return UNKNOWN if self.cov is None else Spread.from_cov(self.cov)
