import copy

import pytest
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC, LinearSVC
from torch import nn

import torchrel as tr
from torchrel.models.classifiers.named import as_classifier
from torchrel.models.persistence import restore, take_apart
from torchrel.numerics import draws


def network(outputs=1):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 12), nn.Tanh(), nn.Dropout(), nn.Linear(12, outputs))


CURVED = {
    "neural": "neural",
    "float32 module": network(),
    "two scores": network(2).double(),
    "lazy module": nn.Sequential(nn.LazyLinear(12), nn.Tanh(), nn.LazyLinear(1)),
    "kernel svm": SVC(C=100),
    "forest": RandomForestClassifier(10),
    "no sample weights": KNeighborsClassifier(),
}
EVERY = {"svm": "svm", **CURVED}


def fitted(spec, *data):
    return copy.deepcopy(as_classifier(spec)).fit(*data)


@pytest.mark.parametrize("penalty", [0.01, 1.0, 30.0])
def test_svm_matches_scikit_learn(generator, penalty):
    x = draws.normal(generator, 300, 5) * 2 + 3
    labels = x[:, 0] - x[:, 1] + draws.normal(generator, 300) > 1
    weights = draws.uniform(generator, 300)
    centre = weights @ x / weights.sum()
    z = (x - centre) / (weights @ (x - centre) ** 2 / weights.sum()).sqrt()
    # A large intercept_scaling lifts the penalty that liblinear puts on the intercept.
    peer = LinearSVC(C=penalty, dual=False, tol=1e-12, intercept_scaling=1e3)
    truth = peer.fit(z, labels, weights.numpy()).decision_function(z)
    assert tr.LinearSVM(penalty).fit(x, labels, weights)(x).numpy() == pytest.approx(
        truth, abs=1e-4
    )


@pytest.mark.parametrize("name", CURVED)
def test_a_corner_is_learnt_from_the_weighted_points_alone(generator, name):
    x, new = draws.normal(generator, 2, 800, 2)
    wrong = torch.arange(800) < 400
    data = x, (x.amin(1) > 0) ^ wrong, (~wrong).double()
    before = torch.get_rng_state()
    logits = fitted(CURVED[name], *data)(new)
    assert (logits.shape, logits.dtype) == ((800,), torch.float64)
    assert ((logits > 0) == (new.amin(1) > 0)).double().mean() > 0.96
    assert torch.get_rng_state().equal(before)
    assert fitted(CURVED[name], *data)(new).equal(logits)


@pytest.mark.parametrize("label", [False, True])
@pytest.mark.parametrize("name", ["svm", "neural", "kernel svm"])
def test_one_class(generator, name, label):
    x = draws.normal(generator, 30, 2)
    assert ((fitted(EVERY[name], x, torch.full((30,), label))(x) > 0) == label).all()


@pytest.mark.parametrize("name", ["svm", "neural"])
def test_a_fit_is_stored_whole(generator, name):
    x = draws.normal(generator, 50, 3)
    model = fitted(name, x, x[:, 0] > 0)
    assert restore(*take_apart(model))(x).equal(model(x))


def test_a_module_with_its_own_fit_trains_itself(generator):
    class Threshold(nn.Module):
        def fit(self, x, labels, weights):
            self.edge = x[labels > 0, 0].min()

        def forward(self, x):
            return x[:, 0] - self.edge

    x, module = draws.normal(generator, 50, 2), Threshold()
    assert (fitted(module, x, x[:, 0] > 1)(x) >= 0).equal(x[:, 0] > 1)
    assert not hasattr(module, "edge")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("nueral", "Did you mean 'neural'"),
        ({"name": "svm", "penalty": 0}, "greater than 0"),
        (SVC, "scikit-learn classifier"),
        (nn.Linear(3, 1), r"shape \(n, 2\)"),
        (nn.Linear(2, 5), "one logit a point"),
    ],
)
def test_bad_classifiers_are_named(generator, spec, message):
    x = draws.normal(generator, 10, 2)
    with pytest.raises(tr.InputError, match=message):
        fitted(spec, x, x[:, 0] > 0)
