"""What a classifier is."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchrel.errors import InputError
from torchrel.models.base import Model, normalised_weights


class Classifier(Model):
    """A model of a region of standard normal space, which learns from labelled points.

    The same data give the same fit. Methods fit copies, and leave the one they were given alone.

    Example::

        class Corner(tr.Classifier):
            def fit(self, x, labels, weights=None):
                self.register_buffer("edge", x[labels].amin(0))
                return self

            def forward(self, x):
                return (x - self.edge).amin(1)


        u = torch.randn(200, 2)
        print(Corner().fit(u, u.amin(1) > 0)(u[:3]))
    """

    def fit(self, x: Tensor, labels: Tensor, weights: Tensor | None = None) -> Self:
        """Fit to points ``(n, dim)``, with labels ``(n,)`` that are true inside the region.

        A point of weight 2 counts as two points.
        """
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """The logits ``(n,)`` of points ``(n, dim)``, which are positive inside the region."""
        raise NotImplementedError

    def check(self, x: Tensor) -> None:
        """Raise an ``InputError`` now, before any model call, if points like these cannot serve."""


def signs_and_weights(x: Tensor, labels: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Checked labels as 1 and -1, and checked weights on their own scale."""
    normalised_weights(x, weights)
    if labels.shape != (len(x),):
        raise InputError(f"fit takes one label a point, not shape {tuple(labels.shape)}.")
    signs = 2 * (labels > 0).to(x) - 1
    return signs, torch.ones_like(signs) if weights is None else weights.to(x)


def log_loss(logits: Tensor, signs: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of the binary cross-entropy."""
    return weights @ softplus(-signs * logits) / weights.sum()
