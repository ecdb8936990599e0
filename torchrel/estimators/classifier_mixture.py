"""The classifier mixture (Kinnear, Eq. 5.39)."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Generator, Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.estimators.audited_model import AuditedModel
from torchrel.estimators.framework import NichingLoop
from torchrel.models.base import normalised_weights
from torchrel.models.classifiers.base import Classifier
from torchrel.models.classifiers.named import ClassifierSpec, as_classifier
from torchrel.models.classifiers.svm import LinearSVM
from torchrel.models.densities.base import Density
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.restricted import EnvelopedRegion, HalfSpace, Restriction
from torchrel.numerics import draws
from torchrel.problem.problem import Problem
from torchrel.runtime.execution import Execution

_SEARCH_CALLS = 500_000


class ClassifierMixture(Blend):
    """A mixture of the inputs' density restricted to the regions of some classifiers::

        sum(weight_k * [logit_k(x) > 0] * f(x) / P_k)

    It is zero outside them, so it serves bridge sampling and not importance sampling.

    Source: Kinnear's thesis, Eq. 5.39.

    Example::

        u = 2 * torch.randn(200, 2, dtype=torch.float64)
        svm = tr.LinearSVM().fit(u, u[:, 0] > 2)
        print(tr.ClassifierMixture.from_classifiers([svm], dim=2).sample(3))
    """

    _bounded = True

    @classmethod
    def from_classifiers(
        cls,
        classifiers: Sequence[ClassifierSpec],
        dim: int,
        weights: Sequence[float] | Tensor | None = None,
        *,
        seed: int = 0,
    ) -> Self:
        """The mixture of fitted classifiers, or of any modules that give logits.

        A ``LinearSVM`` has a closed form. Any other region is found by niching importance sampling
        on the classifier, however rare it is.
        """
        if not isinstance(classifiers, Sequence) or not classifiers:
            raise InputError(f"classifiers must be a list of fitted ones, not {classifiers!r}.")
        fitted = [as_classifier(classifier) for classifier in classifiers]
        tensors = [tensor for part in fitted for tensor in part.state_dict().values()]
        device = tensors[0].device if tensors else "cpu"
        generator = Generator(device).manual_seed(options.count("seed", seed, 0))
        probes = draws.normal(generator, len(fitted), options.count("dim", dim))
        if weights is not None:
            weights = torch.as_tensor(weights, dtype=torch.float64, device=device)
        shares = normalised_weights(probes, weights)
        for classifier in fitted:
            _check_fitted(classifier, probes)
        return cls([_restriction(classifier, dim, generator) for classifier in fitted], shares)

    @property
    def probabilities(self) -> Tensor:
        """Each region's probability ``P_k`` (Eq. 5.40)."""
        return torch.stack([part.log_mass for part in self.parts]).exp()  # type: ignore[misc]

    @property
    def covs(self) -> Tensor:
        """The coefficient of variation of each of ``probabilities``."""
        return torch.stack([part.mass_cov for part in self.parts])  # type: ignore[misc]


def _check_fitted(classifier: Classifier, probes: Tensor) -> None:
    try:
        classifier(probes)
    except (RuntimeError, AttributeError, ValueError) as error:
        raise InputError(
            f"Each classifier must be fitted to points of dimension {probes.shape[1]}: {error}"
        ) from error


def _restriction(classifier: Classifier, dim: int, generator: Generator) -> Restriction:
    if type(classifier) is LinearSVM and classifier.slope.any():
        return HalfSpace(classifier)
    # The thesis's search is enough for an envelope, and no clock may choose the route.
    region = Problem(
        lambda u: 1e-300 - classifier(u).detach(), dim, on_error="raise", expensive=True
    )
    method = NichingLoop(AuditedModel("vmfn"))
    seed = draws.seed(generator)
    found = Execution(
        region, method, seed=seed, max_calls=_SEARCH_CALLS, device=generator.device, progress=False
    ).finish()
    samples = found.samples
    if not len(samples.u):
        raise InputError("No point was found where the classifier's logit is positive.")
    # A region that is not rare is left to Monte Carlo, which fits nothing.
    envelope = found.model or ShiftedNormals.at(torch.zeros_like(samples.u[:1]))
    assert isinstance(envelope, Density)
    return EnvelopedRegion(classifier, envelope).fit(samples.u, samples.weights, generator)
