"""Presents a scikit-learn classifier as one of the library's."""

from typing import Any, Self

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.models.classifiers.base import Classifier, signs_and_weights
from torchrel.numerics import draws
from torchrel.numerics.special import through_numpy


class SklearnClassifier(Classifier):
    """Presents a clone of any scikit-learn classifier or pipeline as a ``Classifier``.

    One that takes no ``sample_weight`` is fitted to a resample. A ``random_state`` left as None is
    set to 0. ``Result.save`` cannot store the fitted estimator, since that would need pickle.

    Example::

        from sklearn.svm import SVC

        tr.NichingBridgeSampling(classifier=tr.SklearnClassifier(SVC()))
    """

    def __init__(self, estimator: Any) -> None:
        super().__init__()
        if not is_sklearn_classifier(estimator):
            raise InputError(f"estimator must be a scikit-learn classifier, not {estimator!r}.")
        self.estimator = estimator
        self.fitted: Any = estimator if hasattr(estimator, "classes_") else None

    def fit(self, x: Tensor, labels: Tensor, weights: Tensor | None = None) -> Self:
        from sklearn.base import clone
        from sklearn.dummy import DummyClassifier
        from sklearn.utils.validation import has_fit_parameter

        signs, weights = signs_and_weights(x, labels, weights)
        if has_fit_parameter(self.estimator, "sample_weight"):
            rows = weights.nonzero()[:, 0]
            extra = {"sample_weight": weights[rows].numpy(force=True)}
        else:
            size = round(float(weights.sum() / weights.max()))
            rows = draws.resample(draws.fixed_generator(x), weights, size)
            extra = {}
        classes = (signs[rows] > 0).long().numpy(force=True)
        # Most estimators refuse data of one class.
        estimator = clone(self.estimator) if classes.std() else DummyClassifier()
        unset = [key for key, value in estimator.get_params().items() if value is None]
        estimator.set_params(**{key: 0 for key in unset if key.endswith("random_state")})
        self.fitted = estimator.fit(x[rows].numpy(force=True), classes, **extra)
        return self

    def forward(self, x: Tensor) -> Tensor:
        fitted = self.fitted
        if fitted is None:
            raise InputError(f"{self.estimator!r} is not fitted yet. Call fit first.")
        if not len(x):
            return x.new_empty(0)
        if hasattr(fitted, "decision_function"):
            return through_numpy(fitted.decision_function, x)
        if hasattr(fitted, "predict_proba") and len(fitted.classes_) > 1:
            return torch.logit(through_numpy(fitted.predict_proba, x)[:, 1], eps=1e-12)
        return 2 * through_numpy(fitted.predict, x) - 1


def is_sklearn_classifier(estimator: Any) -> bool:
    if isinstance(estimator, type) or not hasattr(estimator, "__sklearn_tags__"):
        return False
    from sklearn.base import is_classifier

    return bool(is_classifier(estimator))
