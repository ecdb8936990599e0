"""The classifiers that a method can be given."""

from typing import Annotated, Any

from torch import nn

from torchrel import options
from torchrel.errors import InputError
from torchrel.models.classifiers.base import Classifier
from torchrel.models.classifiers.neural import ModuleClassifier, NeuralClassifier
from torchrel.models.classifiers.sklearn_adapter import SklearnClassifier, is_sklearn_classifier
from torchrel.models.classifiers.svm import LinearSVM
from torchrel.models.user import is_users

#: A ``Classifier``, a name, a name with options, a torch module or a scikit-learn classifier.
ClassifierSpec = Annotated[Any, lambda _, spec: as_classifier(spec)]


def as_classifier(spec: ClassifierSpec) -> Classifier:
    """The classifier that ``spec`` stands for. Fit a deep copy: it may be the user's own."""
    part: Any = options.part("classifier", spec, {"svm": LinearSVM, "neural": NeuralClassifier})
    if isinstance(part, Classifier) and not is_users(type(part)):
        return part
    if isinstance(part, nn.Module):
        return ModuleClassifier(part)
    if is_sklearn_classifier(part):
        return SklearnClassifier(part)
    raise InputError(
        'classifier must be "svm", "neural", a torch module or a scikit-learn classifier, '
        f"not {spec!r}."
    )
