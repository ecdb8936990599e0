"""What a method is."""

from collections.abc import Iterator
from typing import ClassVar

from torchrel.models.configured import Configured
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run


class Estimator(Configured):
    """A method. It holds settings and parts, and nothing of any run.

    A subclass that writes a constructor keeps each argument in an attribute of the same name.

    Attributes:
        name: What ``estimate`` and study files call it.
        needs_values: Whether it must refuse a model that gives only labels.
        needs_order: Whether it must refuse a Choice or a Seed, along which it would move or
            interpolate as if that were a number.
        serves_seeds: Whether it can reach its target where a Seed makes the margin random.
        serves_evidence: Whether it makes pf conditional on a problem's ``given`` by itself. If not,
            it is run twice: for the evidence, and for failure together with it.
        max_dim: The most dimensions that it can serve, if it has a limit.
    """

    name: ClassVar[str] = ""
    needs_values: ClassVar[bool] = False
    needs_order: ClassVar[bool] = False
    serves_seeds: ClassVar[bool] = True
    serves_evidence: ClassVar[bool] = False
    max_dim: ClassVar[int | None] = None

    def forward(self, run: Run) -> Iterator[Estimate]:
        """Yield an estimate whenever there is a better one: the run may end at any model call."""
        raise NotImplementedError

    def _underlying(self) -> "Estimator":
        """The method whose needs and limits count, if this one only runs another."""
        return self
