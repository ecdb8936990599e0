"""Neural classifiers: the library's own network, and a user's."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Generator, Tensor, nn

from torchrel.errors import InputError
from torchrel.models.classifiers.base import Classifier, log_loss, signs_and_weights
from torchrel.models.configured import Whole
from torchrel.models.training import Network, minimise
from torchrel.models.user import UserModule, own_randomness

_ITERATIONS = 100
# The precision of the normal prior on each weight. It keeps separable data from an endless fit.
_DECAY = 0.02


class NeuralClassifier(Network, Classifier):
    """A multilayer perceptron, for a region with corners or a curved boundary.

    Example::

        u = torch.randn(200, 2, dtype=torch.float64)
        print(tr.NeuralClassifier(width=8).fit(u, u.amin(1) > 0)(u[:3]))

    Args:
        width: The units of each hidden layer.
        depth: The hidden layers.
        max_iterations: The most L-BFGS steps of a fit.
    """

    width: Whole = 16
    depth: Whole = 1
    max_iterations: Whole = _ITERATIONS

    def build(self, dim: int) -> nn.Module:
        widths = [dim] + [self.width] * (self.depth - 1)
        hidden = [part for n in widths for part in (nn.Linear(n, self.width), nn.SiLU())]
        return nn.Sequential(*hidden, nn.Linear(self.width, 1))

    def fit(self, x: Tensor, labels: Tensor, weights: Tensor | None = None) -> Self:
        signs, weights = signs_and_weights(x, labels, weights)
        self.start(x, weights, Generator(x.device).manual_seed(0))
        _train(self, list(self.parameters()), x, signs, weights, self.max_iterations)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(self.standardised(x))[:, 0]  # type: ignore[no-any-return]


class ModuleClassifier(UserModule, Classifier):
    """A copy of any module that maps points ``(n, dim)`` to logits.

    If the module has a ``fit(x, labels, weights)``, that trains it. If not, its parameters are
    trained from their present values, with dropout and the like switched off.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__(copy.deepcopy(UserModule(module)).module.eval())
        self._trained = [name for name, p in module.named_parameters() if p.requires_grad]

    def fit(self, x: Tensor, labels: Tensor, weights: Tensor | None = None) -> Self:
        signs, weights = signs_and_weights(x, labels, weights)
        trains_itself = callable(getattr(self.module, "fit", None))
        with self.training_on(x):
            if trains_itself:
                # A plain module gets what torch's losses take.
                labels = signs > 0 if isinstance(self.module, Classifier) else signs.clamp(min=0)
                fitted = self.call("fit", x.detach(), labels, weights.detach())
                self.module = fitted if isinstance(fitted, type(self.module)) else self.module
            self.module.eval()
            self(x[:3])  # gives a lazy layer its parameters
        if not trains_itself and self._trained:
            parameters = [self.module.get_parameter(name) for name in self._trained]
            _train(self._logits, parameters, x, signs, weights, _ITERATIONS)
        return self

    def check(self, x: Tensor) -> None:
        if isinstance(self.module, Classifier):
            self.module.check(x)
        elif not hasattr(self.module, "fit"):
            with own_randomness(x.device):
                copy.deepcopy(self).to(x.device).eval()(x)

    def forward(self, x: Tensor) -> Tensor:
        return self._logits(x, x.requires_grad)

    def _logits(self, x: Tensor, traced: bool = True) -> Tensor:
        try:
            logits = self.tensor("forward", x, like=x, traced=traced)
        except InputError as error:
            raise InputError(
                f"The classifier must map points of shape (n, {x.shape[1]}) to n logits. {error}"
            ) from error
        if logits.shape == (len(x), 2):  # a score for each class
            return logits[:, 1] - logits[:, 0]
        if logits.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"The classifier must give one logit a point, but for {len(x)} points it gave "
                f"shape {tuple(logits.shape)}."
            )
        return logits.flatten()


def _train(
    classifier: Callable[[Tensor], Tensor],
    parameters: list[nn.Parameter],
    x: Tensor,
    signs: Tensor,
    weights: Tensor,
    max_iterations: int,
) -> None:
    def loss() -> Tensor:
        size = torch.cat([parameter.flatten() for parameter in parameters]).square().sum()
        return log_loss(classifier(x), signs, weights) + _DECAY / 2 * size / weights.sum()

    minimise(loss, parameters, max_iterations)
