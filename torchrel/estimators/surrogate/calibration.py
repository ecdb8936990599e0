"""Turns a surrogate's scores into chances of failure, by its errors on calls it had not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.numerics.special import ndtr
from torchrel.numerics.tensors import evenly_spaced, joined_columns

# The chances are tabulated at so many scores, out to so many times the errors' size.
_CELLS = 601
_REACH = 6.0
# So many errors show their size. Each error is smoothed as if that many more were normal.
_ENOUGH = 12
# An error counts as at most so many times the median one, so that one stray does not blur all.
_OUTLYING = 5.0
_MOST_ERRORS = 300
# The chance of a wrong label that no scale explains.
_STRAY = 0.003
# An error of over so many times the errors' size is gross.
_GROSS = 3.0


class Validation(NamedTuple):
    """How a surrogate did on one round's calls, before it had seen them.

    Attributes:
        errors: True less predicted margins, in its own standard deviations, or NaN if it has none.
        shares: The part of the round's probability that each call stands for.
    """

    scores: Tensor
    errors: Tensor
    failed: Tensor
    shares: Tensor


@dataclass(frozen=True)
class Calibration:
    """The chance of failure at a score ``z``: the share of past errors ``e`` with ``z + e <= 0``.

    Attributes:
        scale: The size of those errors.
        table: The chances over a grid of ``z / scale``. If None, the errors are taken as normal.
        gross: The size of each of the latest errors if it was gross, or else 0, in rising order.
    """

    scale: float = SETTINGS.first_error_scale
    table: Tensor | None = None
    gross: Tensor | None = None

    @staticmethod
    def after(validations: Sequence[Validation]) -> "Calibration":
        """The errors of all rounds give the shape, and the latest errors, or labels, the scale."""
        if not validations:
            return Calibration()
        each = [_bounded(validation.errors) for validation in validations]
        latest = each[-1] if len(each[-1]) > 2 * _ENOUGH else torch.cat(each[-2:])
        prior = _ENOUGH / 4
        squares = float(latest.square().sum()) + prior * SETTINGS.first_error_scale**2
        scale = max(squares / (len(latest) + prior), 0.5) ** 0.5
        if len(latest) < _ENOUGH:
            scale *= _factor_from_labels(validations[-2:], scale)
        shapes = torch.cat([e / e.square().mean().sqrt().clamp(min=0.5) for e in each])
        shapes = shapes[-_MOST_ERRORS:]
        gross = _gross_errors(validations[-SETTINGS.memory :], scale)
        if len(shapes) <= _ENOUGH:
            return Calibration(scale, None, gross)
        # Each error is spread into a normal that holds this share of the variance.
        kernel = _ENOUGH / len(shapes)
        grid = evenly_spaced(shapes, -_REACH, _REACH, _CELLS)
        table = ndtr(-(grid[:, None] + shapes * (1 - kernel) ** 0.5) / kernel**0.5).mean(1)
        return Calibration(scale, table, gross)

    def __call__(self, scores: Tensor) -> Tensor:
        scores = (scores / self.scale).nan_to_num(_REACH).clamp(-_REACH, _REACH)
        if self.table is None:
            return ndtr(-scores)
        return self.table[((scores / _REACH + 1) * (_CELLS - 1) / 2).round().long()]

    def of_gross_errors(self, scores: Tensor) -> Tensor:
        """The chance that a gross error, of either sign, reverses the label at each score.

        Kinks and jumps cause such errors, at places where the surrogate sees no cause for doubt.
        """
        if self.gross is None:
            return torch.zeros_like(scores)
        smaller = torch.searchsorted(self.gross, scores.abs(), right=True)
        return (1 - smaller.to(scores) / len(self.gross)) / 2


def _gross_errors(validations: Sequence[Validation], scale: float) -> Tensor:
    scores, errors, failed, _ = joined_columns(validations)
    # With no value to compare, a wrong label shows an error of at least the score.
    of_labels = scores.where(failed == (scores > 0), 0.0)
    sizes = errors.where(errors.isfinite(), of_labels).abs()
    return sizes.where(sizes > _GROSS * scale, 0.0).sort().values


def _bounded(errors: Tensor) -> Tensor:
    errors = errors[errors.isfinite()]
    bound = _OUTLYING * errors.abs().median().clamp(min=0.5)
    return errors.clamp(-bound, bound)


def _factor_from_labels(validations: Sequence[Validation], scale: float) -> float:
    """The likeliest factor on the scale, given the labels, under a lognormal prior."""
    scores, _, failed, _ = joined_columns(validations)
    logs = evenly_spaced(scores, -1.5, 3, 31)
    towards_label = (-scores).where(failed, scores).nan_to_num() / scale
    likelihoods = (ndtr(towards_label / logs.exp()[:, None]) + _STRAY).log().sum(1)
    posterior = likelihoods - (logs / 0.7).square() / 2
    return float(logs[posterior.argmax()].exp())


def cut_off(chances: Tensor, weights: Tensor, pf: float) -> Tensor:
    """The chances at some draws, with slight ones set to 0 if they add little, or too much.

    Args:
        weights: The importance weights of the draws.
        pf: What true calls have shown of pf, or 0.
    """
    likely = float((weights * (chances > 0.5)).mean())
    most = SETTINGS.most_doubt * max(pf, likely)
    kept = chances * (chances > SETTINGS.cuts[0])
    least = (1 - SETTINGS.negligible_tail) * (weights * kept).mean()
    for cut in SETTINGS.cuts[1:]:
        fewer = chances * (chances > cut)
        swamped = (weights * (kept * (1 - kept)).sqrt()).mean() > most
        if not swamped and (cut > SETTINGS.cuts[2] or (weights * fewer).mean() < least):
            break
        kept = fewer
    return kept
