import mpmath
import pyro
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_mean, tensor
from torchrel.numerics import draws


def mixture(directions, weights, kappa, shape=8.0, spread=16.0):
    model = tr.VMFNMixture(len(weights))
    same = torch.ones(len(weights), dtype=torch.float64)
    state = {"concentrations": kappa * same, "shapes": shape * same, "spreads": spread * same}
    model.load_state_dict({"directions": tensor(directions), "weights": tensor(weights), **state})
    return model


@pytest.mark.parametrize("dim", [2, 3, 40])
def test_log_prob_matches_scipy(generator, dim):
    mean = draws.directions(generator, 1, dim)
    x = draws.normal(generator, 10, dim)
    r = x.norm(dim=1)
    truth = stats.vonmises_fisher(mean[0].numpy(), 7.0).logpdf((x / r[:, None]).numpy())
    truth += stats.nakagami(8, scale=4).logpdf(r) - (dim - 1) * r.log().numpy()
    assert mixture(mean, [1], 7.0).log_prob(x).numpy() == pytest.approx(truth)


@pytest.mark.parametrize(("dim", "kappa"), [(1, 0.5), (2, 0.0), (3, 5.0), (500, 100.0), (10, 1e6)])
def test_samples_have_the_right_radius_and_direction(generator, dim, kappa):
    mean = draws.directions(generator, 1, dim)
    x = mixture(mean, [1], kappa).sample(4000, generator)
    assert stats.kstest(x.norm(dim=1), stats.nakagami(8, scale=4).cdf).pvalue > 1e-4
    resultant = mpmath.besseli(dim / 2, kappa) / mpmath.besseli(dim / 2 - 1, kappa)
    assert_mean(x @ mean[0] / x.norm(dim=1), float(resultant))


def test_weighted_em_recovers_a_mixture(generator):
    truth, even = (mixture(torch.eye(2, 5), weights, 20.0) for weights in ([0.8, 0.2], [0.5, 0.5]))
    x = even.sample(20_000, generator)
    fitted = tr.VMFNMixture(2).fit(x, (truth.log_prob(x) - even.log_prob(x)).exp())
    order = fitted.weights.argsort(descending=True)
    assert torch.allclose(fitted.weights[order], truth.weights, atol=0.015)
    assert torch.allclose(fitted.directions[order], truth.directions, atol=0.015)
    assert torch.allclose(fitted.concentrations, truth.concentrations, rtol=0.06)
    assert torch.allclose(fitted.shapes, truth.shapes, rtol=0.06)


def test_it_is_a_pyro_distribution():
    model = mixture(torch.eye(2, 3), [0.5, 0.5], 5.0)

    def program():
        with pyro.plate("points", 4):
            return pyro.sample("x", model())

    trace = pyro.poutine.trace(program).get_trace()
    x = trace.nodes["x"]["value"]
    assert x.shape == (4, 3)
    assert trace.log_prob_sum() == model.log_prob(x).sum()
