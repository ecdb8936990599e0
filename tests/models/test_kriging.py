"""The Kriging module, against scikit-learn's Gaussian process."""

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

import torchrel as tr
from torchrel.models import persistence
from torchrel.numerics import draws


def wave(x):
    return (2 * x[..., 0]).sin() + 0.3 * x[..., -1] ** 2


def sample(*shape, seed=0):
    x = draws.normal(torch.Generator().manual_seed(seed), *shape)
    return x, wave(x)


def kernel_of(model):
    return ConstantKernel(float(model.variance)) * Matern(model.length_scales.numpy(), nu=2.5)


def test_predictions_match_scikit_learn():
    (x, y), (new, _) = sample(30, 3), sample(5000, 3, seed=1)
    model = tr.Kriging().fit(x, y)
    model.length_scales = x.new_tensor([1.0, 3.0, 2.0])
    mean, std = model.condition(x, y).predict(new)
    # An unknown constant mean is the limit of a constant kernel of great variance.
    other = GaussianProcessRegressor(kernel_of(model) + ConstantKernel(1e6), optimizer=None)
    expected = other.fit(x.numpy(), y.numpy()).predict(new.numpy(), return_std=True)
    np.testing.assert_allclose(mean, expected[0], atol=1e-5)
    np.testing.assert_allclose(std, expected[1], atol=1e-5)
    assert model(new).equal(mean)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learn_finds_no_greater_likelihood():
    x = sample(40, 2)[0]
    y = wave(x) + x[:, 1].abs()  # a kink keeps the best fit inside scikit-learn's bounds
    model = tr.Kriging().fit(x, y)
    other = GaussianProcessRegressor(kernel_of(model)).fit(x.numpy(), (y - model.trend).numpy())
    ours = other.log_marginal_likelihood(kernel_of(model).theta)
    assert ours == pytest.approx(other.log_marginal_likelihood_value_, abs=0.05)
    assert ours == pytest.approx(float(model.log_likelihood()), abs=0.01)


@pytest.mark.parametrize("noise", [False, True])
def test_leave_one_out_equals_leaving_one_out(noise):
    x, y = sample(20, 2)
    model = tr.Kriging(noise).fit(x, y + 0.2 * noise * sample(20, 1, seed=1)[0][:, 0])
    y, variance, (mean, std) = model.y, model.variance, model.leave_one_out()
    left_out = model.condition(x[1:], y[1:]).predict(x[:1])
    share = left_out.std[0] ** 2 / model.variance + model.nugget
    assert float(mean[0]) == pytest.approx(float(left_out.mean[0]), abs=1e-6)
    assert float(std[0] ** 2 / variance) == pytest.approx(float(share), rel=1e-4)


def test_noise_is_recovered():
    x, y = sample(200, 2)
    model = tr.Kriging(noise=True).fit(x, y + 0.1 * sample(200, 1, seed=1)[0][:, 0])
    assert float((model.nugget * model.variance).sqrt()) == pytest.approx(0.1, rel=4 / 400**0.5)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_batch_is_its_models_one_by_one(dim):
    (x, y), (new, _) = sample(3, 15, dim), sample(3, 50, dim, seed=1)
    together = tr.Kriging().fit(x, y).predict(new)
    for i in range(3):
        alone = tr.Kriging().fit(x[i], y[i]).predict(new[i])
        assert ((together.mean[i] - alone.mean).abs() <= 0.1 * alone.std + 1e-6).all()


@pytest.mark.parametrize("scale", [0.0, 1e-100, 1e100])
def test_repeated_points_and_any_scale(scale):
    x, y = sample(20, 2)
    mean, std = tr.Kriging().fit(x.repeat(2, 1), scale * y.repeat(2)).predict(x)
    np.testing.assert_allclose(mean, scale * y, atol=1e-4 * scale)
    assert std.isfinite().all()


def test_the_mean_has_a_gradient_and_survives_storage():
    x, y = sample(60, 2)
    with torch.device("meta"):
        model = tr.Kriging().fit(x, y)
    copy = persistence.restore(*persistence.take_apart(model))
    point = x.new_tensor([[0.2, -0.5]]).requires_grad_()
    slope = torch.autograd.grad(copy(point).sum(), point)[0]
    np.testing.assert_allclose(slope, torch.autograd.grad(wave(point).sum(), point)[0], atol=0.02)


def test_bad_input_is_named():
    x, y = sample(5, 2)
    with pytest.raises(tr.InputError, match="not been fitted"):
        tr.Kriging()(x)
    with pytest.raises(tr.InputError, match="finite"):
        tr.Kriging().fit(x, y / 0)
    with pytest.raises(tr.InputError, match=r"\(5, 2\) and \(4,\)"):
        tr.Kriging().fit(x, y[1:])
    with pytest.raises(tr.InputError, match=r"n, 2\)"):
        tr.Kriging().fit(x, y)(x[:, :1])
