"""A result as users get it. It is stored as ``result.json`` and ``arrays.npz``, with no pickle."""

import zipfile
from collections.abc import Iterable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.models import persistence
from torchrel.runtime.results.documents import Json, read_document, write_document
from torchrel.runtime.results.error_bars import Count, Spread
from torchrel.runtime.results.folders import replacing
from torchrel.runtime.results.record import Evaluations, Record, Samples, Status, Step
from torchrel.runtime.results.summary import as_html, as_text, plain, rows_of, scalars

VERSION = 2
_KIND = "result"
_ERROR_BARS = {"spread": Spread, "count": Count}
_AS_THEY_ARE = (
    *("pf", "cov", "n_calls", "n_errors", "n_rounds", "warnings", "method", "seed"),
    *("names", "dependent", "states", "components", "details"),
    *("cumulative", "_no_result", "_at_medians", "_items", "n_lost", "n_collapses"),
)


class Result(Record):
    """A failure probability, how far to trust it, and what it cost. ``Record`` lists its parts."""

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the result into a folder, as versioned JSON and arrays.

        A run that is there already moves to the subfolder ``replaced``. Other files stay.
        """
        samples = self.samples
        error_bar = self._error_bar
        model, state = persistence.take_apart(self.model)
        tensors = {
            "samples.u": samples.u,
            "samples.x": samples.x,
            "samples.weights": samples.weights,
            "samples.mode": samples.mode,
            **({} if samples._failed is None else {"samples.failed": samples._failed}),
            "evaluations.u": self.evaluations.u,
            "evaluations.g": self.evaluations.g,
            **{f"model.{key}": tensor for key, tensor in state.items()},
        }
        record = {
            **scalars(self),
            **{key.strip("_"): plain(getattr(self, key)) for key in _AS_THEY_ARE},
            "error_bar": {"kind": type(error_bar).__name__.lower(), **asdict(error_bar)},
            "history": [asdict(step) for step in self.history],
            "model": model,
        }
        arrays: dict[str, Any] = {key: tensor.numpy(force=True) for key, tensor in tensors.items()}
        with replacing(Path(directory)) as new:
            np.savez(new / "arrays.npz", **arrays)
            write_document(new / "result.json", _KIND, VERSION, record)

    @staticmethod
    def load(directory: str | PathLike[str], classes: Iterable[Any] = ()) -> "Result":
        """Open a saved result. ``classes`` are your own in its model, or an instance of each."""
        try:
            record = _migrated(read_document(Path(directory, "result.json"), _KIND, VERSION))
            with np.load(Path(directory, "arrays.npz"), allow_pickle=False) as arrays:
                tensors = {key: torch.from_numpy(arrays[key]) for key in arrays}
            return _result(record, tensors, classes)
        except InputError:
            raise
        except FileNotFoundError as error:
            raise InputError(
                f"{error.filename} is missing. Give a folder that Result.save or --out wrote."
            ) from error
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The result in {directory} is damaged ({error!r}). Run the analysis again."
            ) from error

    def __str__(self) -> str:
        return as_text(rows_of(self))

    def _repr_html_(self) -> str:
        return as_html(self, rows_of(self))


def _migrated(record: Json) -> Json:
    """A record of any version in today's form. Earlier ones only lack some keys."""
    counts = {"no_result": 0.0, "n_lost": 0, "n_collapses": 0}
    return {"cumulative": [], "at_medians": {}, "items": {}} | counts | record


def _result(record: Json, tensors: dict[str, Tensor], classes: Iterable[Any]) -> Result:
    error_bar = dict(record["error_bar"])
    state = {k.removeprefix("model."): v for k, v in tensors.items() if k.startswith("model.")}
    model = record["model"] and persistence.restore(record["model"], state, classes)
    return Result(
        **{key: record[key.strip("_")] for key in _AS_THEY_ARE},
        status=Status(record["status"]),
        history=[Step(**step) for step in record["history"]],
        samples=Samples(
            tensors["samples.u"],
            tensors["samples.x"],
            tensors["samples.weights"],
            tensors["samples.mode"],
            tensors.get("samples.failed"),
            [record["names"].index(name) for name in record["items"]],
        ),
        evaluations=Evaluations(tensors["evaluations.u"], tensors["evaluations.g"]),
        model=model,
        _error_bar=_ERROR_BARS[error_bar.pop("kind")](**error_bar),
    )
