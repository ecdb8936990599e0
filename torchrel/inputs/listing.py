"""The inputs as they were given, in plain values for a report or a check."""

import math
from typing import Any

import numpy as np
import torch

from torchrel.inputs.field import Field
from torchrel.inputs.given import marginal_of
from torchrel.inputs.inputs import Inputs
from torchrel.inputs.marginals.batch import Batch
from torchrel.inputs.marginals.fitting import Predictive
from torchrel.inputs.nataf import Spearman
from torchrel.inputs.notes import Notes
from torchrel.inputs.process import Process
from torchrel.inputs.unordered import Unordered
from torchrel.inputs.vector import Vector
from torchrel.numerics.special import ndtri

_PAIRS_LISTED = 60

#: What is said of one input, by heading.
Fields = dict[str, Any]


def list_inputs(inputs: Inputs) -> list[Fields]:
    """A row for each name. Standard normals that were given as a number make one row."""
    inputs = inputs.frozen()
    if (
        not inputs.by_keyword
        and "x" not in inputs.given
        and not inputs.constants
        and len(set(inputs.marginals)) == 1
    ):
        return [{"name": "x"} | _row(Vector(inputs.marginals[0], inputs.dim))]
    if inputs.hierarchy:
        return [{"name": name, "distribution": "a site of a hierarchy"} for name in inputs.given]
    return [{"name": name} | _row(given) for name, given in inputs.given.items()]


def list_dependence(inputs: Inputs) -> list[str]:
    """A line for each correlated pair, correlated vector and copula."""
    inputs = inputs.frozen()
    lines = []
    correlation = inputs.correlation
    kind = "correlation"
    if isinstance(correlation, Spearman):
        kind = "rank correlation"
        correlation = correlation.correlation
    if isinstance(correlation, dict):
        lines = [f"{a} and {b}: {kind} {rho:g}" for (a, b), rho in correlation.items()]
    elif correlation is not None:
        matrix = np.array(correlation, dtype=float)
        names = inputs.scalar_names
        pairs = np.argwhere(np.triu(matrix, 1))
        lines = [f"{names[i]} and {names[j]}: {kind} {matrix[i, j]:.3g}" for i, j in pairs]
    if len(lines) > _PAIRS_LISTED:
        lines[_PAIRS_LISTED:] = [f"and {len(lines) - _PAIRS_LISTED:,} more pairs"]
    for name, given in inputs.given.items():
        if isinstance(given, Vector) and given.correlation is not None:
            length = given.correlation_length
            how = "a matrix" if length is None else f"a length of {length:g} entries"
            lines.append(f"{name}: its entries are correlated, by {how}")
    return lines + [repr(copula) for copula, _ in inputs.joined]


def _row(given: Any) -> Fields:
    if isinstance(given, torch.Tensor):
        return {"distribution": f"{_by(given.shape)} constants", **_notes(Notes())}
    if isinstance(given, float):
        notes = getattr(given, "notes", Notes())
        return {"distribution": "constant", "mean": float(given), **_notes(notes)}
    if isinstance(given, Unordered):
        return {"distribution": repr(given), **_notes(given.notes)}
    if isinstance(given, Process):
        notes = _notes(given.marginal.notes)
        return {"distribution": repr(given), "mean": 0.0, "std": given.std, **notes}
    marginal = marginal_of(given)
    text = repr(given) if isinstance(given, Field) else marginal.as_given()
    if isinstance(given, Vector):
        text = f"{_by(given.shape)} of {text}"
    if isinstance(marginal, Batch):
        return {"distribution": text, **_notes(marginal.notes)}
    row = {
        "distribution": text,
        "mean": marginal.mean,
        "std": marginal.std,
        "cov": abs(marginal.std / marginal.mean) if marginal.mean else math.nan,
        **_notes(marginal.notes),
        "characteristic": marginal.characteristic,
    }
    if isinstance(marginal, Predictive) and len(marginal.data) > 1:
        row["fit"] = _fit(marginal)
    return row


def _by(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, shape))


def _notes(notes: Notes) -> Fields:
    return {key: getattr(notes, key) for key in ("unit", "description", "fractile", "remarks")}


def _fit(marginal: Predictive) -> Fields:
    """The data and the fit, each against normal scores."""
    ranks = marginal.ranks() / (len(marginal.specimens) + 1)
    scores = ndtri(torch.from_numpy(ranks))
    u = torch.from_numpy(np.linspace(-3.5, 3.5, 57))
    return {"data": np.sort(marginal.data), "scores": scores, "u": u, "x": marginal.from_normal(u)}
