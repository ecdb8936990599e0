"""Each input's share of the failure probability (Vorechovsky, section 6)."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel import options
from torchrel.analysis.unordered import shares_by_planes
from torchrel.errors import InputError
from torchrel.models.surrogates.spline import Spline
from torchrel.numerics import draws
from torchrel.numerics.tensors import named_values
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import mode_shifts
from torchrel.sampling.points import Points

_ANCHORS = 400
_FITTED_A_SIDE = 400
_SEARCHED_A_SIDE = 10_000
_POINTS_AN_INPUT = 4
_EXITS_TRIED = 8
_METRIC_ROUNDS = 5
_INPUT_ROUNDS = 2
_INPUTS_SHOWN = 20
_BAR_WIDTH = 30

_MEANING = "Each index is an input's share of pf. For a flat limit state it is alpha squared."
_DEPENDENT = (
    "The inputs are dependent, so an index refers to the part of that input which the inputs "
    "listed before it do not explain. Another order gives other indices."
)
_GIVEN = "The indices are those of the inputs as the evidence leaves them."
_FROM_THE_ORIGIN = (
    "The run has too few points to place the failure surface, so each mode's direction from the "
    "origin stands in for it, as in FORM."
)
_UNORDERED = (
    "Some inputs have no order, so the indices are those of a plane for each mode. A choice's "
    "items are ranked by their effects, and a seed's part is the scatter about the plane."
)
_ROUGH = "There are few points for so many inputs, so an index under about 0.05 may be noise."


@dataclass(frozen=True, eq=False)
class Sensitivity(Mapping[str, float]):
    """Indices by input name, which sum to 1. ``note`` says what they refer to.

    Attributes:
        by_item: For each Choice, each item's share of the failure probability, by its text.
    """

    _indices: dict[str, float]
    note: str
    by_item: dict[str, dict[str, float]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> float:
        return self._indices[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._indices)

    def __str__(self) -> str:
        lines = [*_bars(self), textwrap.fill(self.note, 100)]
        for name, shares in self.by_item.items():
            lines += ["", f"The share of pf with each item of {name}:", *_bars(shares)]
        return "\n".join(lines)


def largest(shares: Mapping[str, float], n: int) -> list[tuple[str, float]]:
    """The ``n`` largest shares in falling order, and then the sum of any others."""
    rows = sorted(shares.items(), key=lambda row: -row[1])
    if len(rows) > n:
        rows[n:] = [(f"{len(rows) - n:,} more", sum(share for _, share in rows[n:]))]
    return rows


def _bars(shares: Mapping[str, float]) -> list[str]:
    rows = largest(shares, _INPUTS_SHOWN)
    width = max(len(name) for name, _ in rows)
    return [f"{n:{width}}  {s:.3f}  {'#' * round(_BAR_WIDTH * s)}".rstrip() for n, s in rows]


def sensitivity(result: Result, state: str | None = None) -> Sensitivity:
    """Find the share of pf that each input accounts for, with no model call.

    An index is the mean over the failure region of ``alpha**2``, where ``alpha`` is the unit
    vector to the nearest safe point in standard normal space (Vorechovsky, Eq. 41 to 48). For a
    plane these are FORM's importance factors. Given evidence, it is the input's share of the
    margin that is lost between the inputs' updated means and the failures.

    Example::

        print(tr.sensitivity(result)["load"])

    Args:
        state: A name from ``result.states`` or ``result.components``, to take only its failures.
    """
    if not isinstance(result, Result):
        raise InputError(f"sensitivity takes a Result, not a {type(result).__name__}.")
    samples = result.samples
    evaluated = Points(result.evaluations.u, result.evaluations.g)
    if not len(samples):
        raise InputError(
            "The result holds no failure samples, so it has no sensitivities. Allow more calls, "
            "or use a sampling method such as auto."
        )
    weights = samples.weights if state is None else _weights_of(result, state)
    notes = [_MEANING, _DEPENDENT] if result.dependent else [_MEANING]
    posterior = result.details.get("posterior", {})
    centre = samples.u.new_tensor(posterior.get("mean", 0.0))
    if posterior:
        notes.append(_GIVEN)
    if result._items and (shares := shares_by_planes(result, weights)).any():
        notes.append(_UNORDERED)
        shares = shares * shares.new_tensor(posterior.get("variance", 1.0))
    elif (
        result._items
        or len(samples) == len(result.modes)
        or evaluated.failed.all()
        or not evaluated.failed.any()
    ):
        notes.append(_FROM_THE_ORIGIN)
        shares = samples.mode.bincount(weights) @ normalize(mode_shifts(result) - centre).square()
    else:
        generator = draws.fixed_generator(samples.u)
        anchors = samples.u[draws.resample(generator, weights, _ANCHORS)]
        normals = _surface_normals(anchors, evaluated, generator)
        # Evidence narrows the inputs, so a steep one need not matter. Then each is credited with
        # the margin that its own move has lost. On a plane with no evidence, the two agree.
        shares = (normals * (centre - anchors if posterior else normals)).sum(0).clamp(min=0)
    few = min(len(evaluated), 2 * _FITTED_A_SIDE) < _POINTS_AN_INPUT * len(shares)
    if few and _FROM_THE_ORIGIN not in notes:
        notes.append(_ROUGH)
    shares = shares + 1e-300  # with no direction at all, no input stands out
    indices = named_values(result.names, shares / shares.sum())
    by_item = {n: result._item_shares(n, weights) for n, items in result._items.items() if items}
    return Sensitivity(indices, " ".join(notes), by_item)


def _weights_of(result: Result, state: str) -> Tensor:
    names = result._ways_to_fail
    failed = result.samples._failed
    if not names or failed is None:
        raise InputError(
            "This result does not say which of its samples have which state. The model must name "
            "its states or be a system; if it does, run the analysis again."
        )
    weights = result.samples.weights * failed[:, names.index(options.one_of("state", state, names))]
    if not weights.any():
        raise InputError(f"No failure sample has the state {state!r}. Analyse it on its own.")
    return weights / weights.sum()


def _surface_normals(anchors: Tensor, evaluated: Points, generator: Generator) -> Tensor:
    """For each failure point, the normal of the failure surface where that is nearest.

    Beyond a few dimensions the way to the nearest evaluated safe point is mostly noise. So the
    normals come from a smooth surface. It is refitted with distances that count as far as they lie
    along the last fit's normals: first input by input, then in any direction.
    """
    sides = [evaluated[~evaluated.failed], evaluated[evaluated.failed]]
    sides = [side[draws.permutation(generator, len(side))[:_SEARCHED_A_SIDE]] for side in sides]
    axes = anchors.new_ones(anchors.shape[1]).diag()
    for index in range(_METRIC_ROUNDS):
        safe, failed = (_neighbours(side, anchors, axes) for side in sides)
        surface = _surface(Points.cat([safe, failed]), axes)
        tries = _EXITS_TRIED if index == _METRIC_ROUNDS - 1 else 1
        normals = _nearest_normals(surface, anchors, safe.u, tries)
        axes = normals.norm(dim=0).diag() if index < _INPUT_ROUNDS else _principal_axes(normals)
        lengths = axes.norm(dim=0)
        axes = axes[:, lengths >= 1e-3 * lengths.max()]
    return normals


def _surface(points: Points, axes: Tensor) -> Spline:
    """Values place a smooth surface best, but one with a jump is better placed by signs alone."""
    has_values = len(points.g[points.g.isfinite()].unique()) > 2
    kinds = (False, True) if has_values else (True,)
    fits = [Spline(labels).fit(points.u, points.g, axes) for labels in kinds]
    return min(fits, key=lambda fit: float(fit.mistakes))


def _principal_axes(normals: Tensor) -> Tensor:
    _, lengths, directions = torch.linalg.svd(normals, full_matrices=False)
    return directions.T * lengths  # type: ignore[no-any-return]


def _neighbours(points: Points, anchors: Tensor, projection: Tensor) -> Points:
    """Each anchor's nearest point, then each one's second nearest, and so on up to a limit."""
    distances = torch.cdist(anchors @ projection, points.u @ projection)
    ranked = distances.topk(min(len(points), _FITTED_A_SIDE), largest=False).indices
    return points[list(dict.fromkeys(ranked.T.flatten().tolist()))[:_FITTED_A_SIDE]]


def _nearest_normals(surface: Spline, anchors: Tensor, safe: Tensor, tries: int) -> Tensor:
    """Of the surface's tangent planes on the way to a few safe points, the nearest one's normal."""
    distances = torch.cdist(anchors @ surface.projection, safe @ surface.projection)
    exits = safe[distances.topk(min(len(safe), tries), largest=False).indices]
    starts = anchors[:, None].expand_as(exits)
    feet = surface.crossing(starts.flatten(0, 1), exits.flatten(0, 1))
    normals = surface.normals(feet).view_as(exits)
    depths = ((feet.view_as(exits) - starts) * normals).sum(2).abs()
    return normals.take_along_dim(depths.argmin(1)[:, None, None], 1)[:, 0]
