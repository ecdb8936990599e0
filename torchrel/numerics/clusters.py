"""Nearest neighbours, and groups of points that lie in one direction from the origin."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, one_hot

from torchrel.numerics import draws
from torchrel.numerics.tensors import indices, norms, squared_norms
from torchrel.numerics.weights import sums_by

_PAIRS_AT_ONCE = 2_000_000
_ALIGNED = 0.8  # the cosine above which two groups are one
_MOST_GROUPS = 16
_CLEAR_OF_THE_ORIGIN = 3.5
# A little over 1, so that chance clumps run together too.
_RELAXED_VARIANCE = 1.4
_RELAXATIONS = 50


def nearest(points: Tensor, references: Tensor) -> Tensor:
    """For each point, the index of the nearest reference."""
    half_squares = squared_norms(references) / 2
    chunks = points.split(max(1, _PAIRS_AT_ONCE // len(references)))
    return torch.cat(
        [torch.addmm(half_squares, c, references.T, alpha=-1).argmin(1) for c in chunks]
    )


def group_means(x: Tensor, labels: Tensor, weights: Tensor | None = None) -> Tensor:
    """The weighted mean of each label's points. Labels run from 0 with no gaps."""
    members = one_hot(labels).to(x).T
    if weights is not None:
        members = members * weights
    return members @ x / members.sum(1, keepdim=True).clamp(min=1e-300)


def compact(labels: Tensor) -> Tensor:
    """The same groups, labelled from 0 with no gaps."""
    return labels.unique(return_inverse=True)[1]  # type: ignore[no-any-return]


def k_means(x: Tensor, k: int, generator: Generator, iterations: int = 15) -> Tensor:
    """Labels of at most ``k`` clusters, by Lloyd's algorithm from a k-means++ start."""
    distances = x.new_full((len(x),), 1e300 / len(x))
    by_columns = x.T.contiguous().T  # Sums over short rows are quicker in this layout.
    centres = []
    for _ in range(k):
        centres.append(x[int(draws.choice(generator, distances, 1))])
        distances = distances.minimum(squared_norms(by_columns - centres[-1]))
    labels = compact(nearest(x, torch.stack(centres)))
    for _ in range(iterations):
        moved = compact(nearest(x, group_means(x, labels)))
        if moved.equal(labels):
            break
        labels = moved
    return labels


def merge_aligned(x: Tensor, labels: Tensor) -> Tensor:
    """Join the groups whose means point the same way, the closest pair first.

    In high dimension noise makes up much of a mean's length, and groups of one mode look
    unrelated. So each length comes from the product of the means of the group's two halves. Give
    related points, such as those of a Markov chain, in consecutive rows.
    """

    def similarities(labels: Tensor) -> Tensor:
        members = one_hot(labels).to(x).T
        early = members * (members.cumsum(1) <= members.sum(1, keepdim=True) / 2)
        first, second = (
            m @ x / m.sum(1, keepdim=True).clamp(min=1) for m in (early, members - early)
        )
        means = group_means(x, labels)
        lengths = (first * second).sum(1).clamp(min=1e-12).sqrt()
        # Groups stay apart only if noise cannot account for the angle between them.
        noise = 1 / (members.sum(1) * lengths**2)
        error = (noise[:, None] + noise + x.shape[1] * noise.square()).clamp(max=1).sqrt()
        return means @ means.T / lengths.outer(lengths) + error.maximum(error.T)

    return _merged(compact(labels), similarities)


def _merged(labels: Tensor, similarities: Callable[[Tensor], Tensor]) -> Tensor:
    """Join the two most similar groups, for as long as they are similar enough."""
    while (k := int(labels.max()) + 1) > 1:
        similarity = similarities(labels).fill_diagonal_(-torch.inf)
        keep, drop = divmod(int(similarity.argmax()), k)
        if similarity[keep, drop] < _ALIGNED:
            break
        labels = compact(labels.masked_fill(labels == drop, keep))
    return labels


def group_by_direction(x: Tensor, weights: Tensor) -> Tensor:
    """Labels that group weighted points by direction. The same points give the same labels."""
    generator = draws.fixed_generator(x)
    drawn = x[draws.resample(generator, weights, 2000).unique()]
    if len(drawn) < 8:
        return torch.zeros_like(weights, dtype=torch.long)
    # Clusters come from one half and are judged on the other, which shares none of their noise.
    fitted = drawn[::2]
    held_out = drawn[1::2]
    centres = group_means(
        fitted, k_means(fitted, max(2, min(_MOST_GROUPS, len(fitted) // 10)), generator)
    )
    labels = merge_aligned(held_out, nearest(held_out, centres))
    for points in (drawn, drawn, x):
        directions = normalize(group_means(held_out, labels))
        held_out = points
        labels = compact((points @ directions.T).argmax(1))
    return labels


def _merge_families(
    x: Tensor, weights: Tensor, labels: Tensor, ancestors: Tensor, shortest: float
) -> Tensor:
    """Join groups of points that are related through their ancestors.

    In high dimension a family shares so much noise that it looks like a group of its own. That
    noise lengthens the group's mean, but is nearly orthogonal to every other's. So groups are
    joined by the angle between their means once the noise is taken from their lengths.

    Args:
        shortest: About the least length that a group's mean would have with no noise.
    """
    dim = x.shape[1]
    family = compact(ancestors)
    scatter = (weights @ squared_norms(x) / weights.sum() - shortest**2).clamp(min=dim)

    def similarities(labels: Tensor) -> Tensor:
        means = group_means(x, labels, weights)
        squares = squared_norms(means)
        masses = x.new_zeros(len(means), int(family.max()) + 1)
        masses.index_put_((labels, family), weights, accumulate=True)
        # At worst, each family is worth one independent point.
        shares = normalize(masses, p=1, eps=1e-300)
        most_noise = scatter * squared_norms(shares)
        noise = (squares - shortest**2).clamp(min=0).minimum(most_noise)
        lengths = (squares - noise).clamp(min=1e-12).sqrt()
        error = (noise.outer(noise) / dim).sqrt()
        return (means @ means.T + 2 * error) / lengths.outer(lengths)

    return _merged(labels, similarities)


def group_modes(
    x: Tensor, weights: Tensor, ancestors: Tensor | None = None, shortest: float = 0.0
) -> Tensor:
    """Groups of standard normal points by direction, less those that only cut one cloud up.

    Near the origin, the cloud's own unit spread gives its parts different directions. Normals
    that are fitted to such parts run together, and those of separate clouds do not.
    """
    labels = group_by_direction(x, weights)
    if ancestors is not None:
        labels = _merge_families(x, weights, labels, ancestors, shortest)
    means = group_means(x, labels, weights)
    if len(means) == 1 or norms(means).min() > _CLEAR_OF_THE_ORIGIN:
        return labels
    drawn = x[draws.resample(draws.fixed_generator(x), weights, 2000)]
    shares = sums_by(labels, weights, len(means))
    for _ in range(_RELAXATIONS):
        closeness = (drawn @ means.T - squared_norms(means) / 2) / _RELAXED_VARIANCE
        members = (closeness + shares.log()).softmax(1)
        shares = members.sum(0).clamp(min=1e-300)
        means = members.T @ drawn / shares[:, None]

    def similarities(joined: Tensor) -> Tensor:
        directions = normalize(group_means(means, joined, shares))
        return directions @ directions.T

    return _merged(indices(means), similarities)[labels]


def tip_of(x: Tensor, weights: Tensor) -> Tensor:
    """Where a group of points begins, on the ray through its mean.

    In many dimensions any one point is mostly noise, and the mean is not. A group that surrounds
    the origin has no such ray, and gives its point nearest the origin.
    """
    direction = normalize(weights @ x, dim=0)
    heights, order = (x @ direction).sort()
    # Not the very lowest, which a curved edge would put far out to one side.
    start = heights[torch.searchsorted(weights[order].cumsum(0), 0.03 * weights.sum())]
    nearest = x[norms(x).argmin()]
    return (
        start * direction if start > min(float(heights[-1]) / 4, float(nearest.norm())) else nearest
    )
