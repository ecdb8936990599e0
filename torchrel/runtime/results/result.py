"""The outcome of a run, as users get it."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from torchrel.runtime.results import storage
from torchrel.runtime.results.record import Record
from torchrel.runtime.results.summary import html_summary, summary


class Result(Record):
    """A failure probability, how far to trust it, and what it cost. ``Record`` lists its parts."""

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the result into a folder, as versioned JSON and arrays.

        A run that is there already moves to the subfolder ``replaced``. Other files stay.
        """
        storage.save(self, Path(directory))

    @staticmethod
    def load(directory: str | PathLike[str], classes: Iterable[Any] = ()) -> "Result":
        """Open a saved result. ``classes`` are your own in its model, or an instance of each."""
        return storage.load(Result, Path(directory), classes)

    def __str__(self) -> str:
        return summary(self)

    def _repr_html_(self) -> str:
        return html_summary(self)
