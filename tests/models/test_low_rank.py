"""The low-rank mixture against SciPy's full normal densities."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchrel as tr

DIM = 12


@pytest.fixture
def points(generator):
    """Two clouds. Each is narrow along a slanted direction, and one is wide along another."""
    z = torch.randn(2, 3000, DIM, generator=generator, dtype=torch.float64)
    z[0, :, 0] = 6 + 0.05 * z[0, :, 0]
    z[1, :, 1] = -6 + 0.2 * z[1, :, 1]
    z[1, :, 2] *= 2
    turn = torch.linalg.qr(torch.randn(DIM, DIM, generator=generator, dtype=torch.float64)).Q
    return z.flatten(0, 1) @ turn


def normals_of(mixture):
    """Each component and its twin, as a weight, a mean and a full covariance."""
    for k, weight in enumerate(mixture.weights.tolist()):
        axes, round_variance = mixture.axes[k].numpy(), float(mixture.spreads[k]) ** 2
        for share, stds in ((0.75, mixture.stds[k]), (0.25, mixture._twin_stds()[k])):
            extra = axes.T * (stds.numpy() ** 2 - round_variance) @ axes
            yield weight * share, mixture.means[k].numpy(), round_variance * np.eye(DIM) + extra


def test_the_density_is_that_of_full_normals(points):
    mixture, x = tr.LowRankMixture(2).fit(points), 1.1 * points[::100]
    parts = [
        np.log(weight) + stats.multivariate_normal(mean, covariance).logpdf(x.numpy())
        for weight, mean, covariance in normals_of(mixture)
    ]
    np.testing.assert_allclose(mixture.log_prob(x), special.logsumexp(parts, 0), rtol=1e-8)


def test_the_draws_have_the_density_s_moments(points, generator):
    mixture, n = tr.LowRankMixture(2).fit(points), 40_000
    x = mixture.sample(n, generator).numpy()
    products = x[:, :, None] * x[:, None]
    expected = sum(w * (cov + np.outer(mean, mean)) for w, mean, cov in normals_of(mixture))
    assert (abs(products.mean(0) - expected) < 4.5 * products.std(0) / n**0.5).all()


def test_a_fit_finds_the_axes_that_differ_and_no_others(points):
    mixture = tr.LowRankMixture(2).fit(points)
    found = sorted(mixture.stds[mixture.axes.any(2)].tolist())
    assert [*found[:2], found[-1]] == pytest.approx([0.05, 0.2, 2], rel=0.06)
    assert found[2:-1] == pytest.approx([1] * len(found[2:-1]), abs=0.1)
    assert mixture.spreads.tolist() == pytest.approx([1, 1], abs=0.03)


def test_a_few_points_do_not_move_an_exact_mean_in_many_dimensions(generator):
    dim, n = 500, 20
    exact = torch.zeros(1, dim, dtype=torch.float64)
    exact[0, 0] = 4
    x = exact + torch.randn(n, dim, generator=generator, dtype=torch.float64)
    mixture = tr.LowRankMixture(1)
    mixture.maximise(x, torch.full_like(x[:, :1], 1 / n), prior=tr.LowRankMixture.at(exact))
    # The points' own mean is off by a square of about dim / n, which is 25.
    assert float((mixture.means - exact).square().sum()) < 2
