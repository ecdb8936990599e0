"""Guesses which points will fail, from the points evaluated so far.

Each predictor gives a score that is negative for failure. Its ``fit`` returns the scores that the
known failures would have had if they had been left out, by which the predictors are judged.
"""

import warnings
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torchrel.models.surrogates.kriging import Kriging
from torchrel.numerics.special import log_ndtr
from torchrel.sampling.points import Points


class Predictor(Protocol):
    name: ClassVar[str]

    def fit(self, points: Points, weights: Tensor) -> Tensor: ...

    def __call__(self, z: Tensor) -> Tensor: ...


class _Values:
    """Kriging on the margin: sharp where that is smooth, and lost at a jump."""

    name: ClassVar[str] = "Kriging on the margin"

    def __init__(self) -> None:
        self._fits = 0

    def fit(self, points: Points, weights: Tensor) -> Tensor:
        self._fits += 1
        if self._fits.bit_count() == 1:  # ever less often, as the length scales settle
            self._tune(points, weights)
        rows = _thinned(points, latest=250, older=150)
        values = self._squashed(points.g[rows])
        held_out = self._kriging.condition(points.u[rows] @ self._axes, values).leave_one_out().mean
        self._error = (held_out - values)[-150:].square().mean().sqrt() + 1e-3
        return _scores_of_failures(self, points, rows, held_out / self._error)

    def __call__(self, z: Tensor) -> Tensor:
        return self._kriging.forward(z @ self._axes) / self._error

    def _tune(self, points: Points, weights: Tensor) -> None:
        """Fit length scales on axes that follow the failures, among which few may matter."""
        failures = points.u[points.failed]
        shares = weights if weights.any() else (-failures.square().sum(1) / 4).softmax(0)
        self._axes = torch.linalg.eigh(failures.T * shares @ failures).eigenvectors
        few = points[_thinned(points, latest=300, older=100)]
        few = few[:: 1 + len(few) // 150]
        self._scale = few.g.abs().nan_to_num(posinf=0).median().clamp(min=1e-300)
        self._kriging = Kriging(noise=True).fit(few.u @ self._axes, self._squashed(few.g))

    def _squashed(self, g: Tensor) -> Tensor:
        return (g / self._scale).asinh().clamp(-4, 4)


class _Boundary:
    """A support vector machine on the labels: sharp where the limit state itself is smooth."""

    name: ClassVar[str] = "a support vector machine"

    def fit(self, points: Points, weights: Tensor) -> Tensor:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.svm import SVC

        rows = _thinned(points, latest=500, older=300)
        z, failed = points.u[rows], points.failed[rows]
        self._machine = None
        if failed.any() and not failed.all():
            machine = SVC(C=1000, gamma=0.15 / z.shape[1], max_iter=10_000, random_state=0)
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                self._machine = machine.fit(z.numpy(force=True), failed.numpy(force=True))
        held_out = self(z)
        if self._machine is not None:
            # Only a support vector's score depends on itself: take away the margin that it won.
            held_out[self._machine.support_] += 0.7
        return _scores_of_failures(self, points, rows, held_out)

    def __call__(self, z: Tensor) -> Tensor:
        if self._machine is None:
            return z.new_zeros(len(z))
        vectors, pulls = map(
            z.new_tensor, (self._machine.support_vectors_, self._machine.dual_coef_[0])
        )
        kernel = (-self._machine.gamma * torch.cdist(z, vectors).square()).exp()
        return -(kernel @ pulls + self._machine.intercept_[0])  # type: ignore[no-any-return]


class _Neighbours:
    """The nearest failure against the nearest safe point: coarse, and never far wrong."""

    name: ClassVar[str] = "the nearest neighbours"

    def fit(self, points: Points, weights: Tensor) -> Tensor:
        kept = points[_thinned(points, latest=800, older=800)]
        self._failed, self._safe = kept.u[kept.failed], kept.u[~kept.failed]
        return self(points.u[points.failed], skip=1)

    def __call__(self, z: Tensor, skip: int = 0) -> Tensor:
        to_failed, to_safe = _distance(z, self._failed, skip), _distance(z, self._safe, 0)
        return (to_failed - to_safe) / (to_failed + to_safe).clamp(min=1e-300)


class Guess(NamedTuple):
    """One reading of a predictor: ``Phi(-sharpness * score)`` as the chance of failure.

    Attributes:
        bold: Whether it claims to be right far into the safe region.
        least_share: The share of the calls that it gets, however poor its record.
    """

    predictor: type[Predictor]
    sharpness: float
    bold: bool
    least_share: float


GUESSES = (
    Guess(_Values, 1000.0, True, 0.01),
    Guess(_Values, 1.0, True, 0.0),
    Guess(_Values, 2.5, False, 0.02),
    Guess(_Values, 0.7, False, 0.02),
    Guess(_Boundary, 3.0, True, 0.02),
    Guess(_Boundary, 1.0, False, 0.08),
    Guess(_Neighbours, 1000.0, True, 0.02),
    Guess(_Neighbours, 5.0, False, 0.06),
)


class Screen:
    """Three predictors with different faults, each read with several degrees of doubt."""

    def __init__(self) -> None:
        self._predictors = {guess.predictor: guess.predictor() for guess in GUESSES}

    def fit(self, points: Points, weights: Tensor) -> Tensor:
        """Learn from the points, the latest last. Returns each failure's guesses from the others.

        ``weights`` are the failures' importance weights.
        """
        return _guesses({kind: p.fit(points, weights) for kind, p in self._predictors.items()})

    def __call__(self, z: Tensor) -> Tensor:
        """The logarithms ``(n, guesses)`` of how much each guess would sample each point."""
        return _guesses({kind: predictor(z) for kind, predictor in self._predictors.items()})


def _guesses(scores: dict[type[Predictor], Tensor]) -> Tensor:
    sharpened = torch.stack([scores[guess.predictor] * guess.sharpness for guess in GUESSES], dim=1)
    # Sampling by the root of a probability gives the least variance.
    return log_ndtr(-sharpened) / 2


def _scores_of_failures(
    predictor: Predictor, points: Points, rows: Tensor, held_out: Tensor
) -> Tensor:
    """``held_out`` for the rows that a predictor was fitted to, and its scores for the others."""
    scores = torch.full_like(points.g, torch.nan).index_put((rows,), held_out)[points.failed]
    if (unseen := scores.isnan()).any():
        scores[unseen] = predictor(points.u[points.failed][unseen])
    return scores


def _distance(z: Tensor, references: Tensor, skip: int) -> Tensor:
    """To the nearest reference, once ``skip`` nearer ones are passed over."""
    if len(references) <= skip:
        return z.new_full((len(z),), 1e6)
    halves, parts = references.square().sum(1) / 2, []
    for chunk in z.split(256):
        scores = torch.addmm(halves, chunk, references.T, alpha=-1)
        parts.append(scores.topk(skip + 1, largest=False).values[:, -1] if skip else scores.amin(1))
    return (2 * torch.cat(parts) + z.square().sum(1)).clamp(min=0).sqrt()


def _thinned(points: Points, latest: int, older: int) -> Tensor:
    """The last rows, and an even selection of those before."""
    split, device = max(0, len(points) - latest), points.g.device
    early = torch.arange(min(split, older), device=device) * split // max(min(split, older), 1)
    return torch.cat([early, torch.arange(split, len(points), device=device)])
