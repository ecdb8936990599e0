"""What must hold for every density."""

import copy
import functools
import math

import pytest
import torch
from scipy import stats
from sklearn.svm import LinearSVC
from torch import nn

import torchrel as tr
from tests.support import assert_covers, assert_mean, half_space, tensor
from torchrel.models.classifiers.named import as_classifier
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.restricted import EnvelopedRegion, HalfSpace
from torchrel.models.densities.tabulated import Tabulated
from torchrel.models.persistence import restore, take_apart
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob


def classifier_mixture(x, weights):
    linear = tr.LinearSVM().fit(x, x[:, 0] > 2)
    curved = tr.NeuralClassifier(max_iterations=15).fit(x, x.amax(1) < -1.5)
    inside = x[curved(x) > 0]
    region = EnvelopedRegion(curved, ShiftedNormals().fit(inside)).fit(inside)
    return tr.ClassifierMixture([HalfSpace(linear), region], tensor([1, 2]))


FITS = {
    "vmfn": tr.VMFNMixture(2).fit,
    "gaussian": tr.GaussianMixture(2).fit,
    "shifted normals": ShiftedNormals(2).fit,
    "low rank": tr.LowRankMixture(2).fit,
    "flow": tr.Flow(max_iterations=8).fit,
    "blend": lambda x, w: Blend([ShiftedNormals().fit(x), tr.VMFNMixture().fit(x)], tensor([1, 3])),
    "classifier mixture": classifier_mixture,
}


@functools.cache
def fitted(name, dim):
    generator = torch.Generator().manual_seed(0)
    noise = draws.normal(generator, 600, dim)
    x = 0.6 * noise + 0.2 * noise[:, :1] ** 2 + tensor([[2.0], [-2.0]]).repeat(300, 1)
    return copy.deepcopy(FITS[name](x, draws.uniform(generator, 600)))


def cells(density, side):
    """The probability of each cell of an even grid on [-10, 10] in every coordinate."""
    axis = (torch.arange(side, dtype=torch.float64) + 0.5) * 20 / side - 10
    grid = torch.cartesian_prod(*[axis] * density.dim).view(-1, density.dim)
    return density.log_prob(grid).exp().view([side] * density.dim) * (20 / side) ** density.dim


@pytest.mark.parametrize(("dim", "side"), [(1, 8000), (2, 240)])
@pytest.mark.parametrize("name", FITS)
def test_it_integrates_to_one_and_its_samples_follow_its_log_prob(generator, name, dim, side):
    density = fitted(name, dim)
    masses = cells(density, side)
    # A region's edge cuts across the cells, and a curved one's mass has a 0.5% error.
    assert masses.sum() == pytest.approx(1, abs=0.02 if name == "classifier mixture" else 2e-3)

    blocks = masses.view([20, side // 20] * dim).sum(tuple(range(1, 2 * dim, 2))).flatten()
    x = density.sample(3000, generator)
    counts = torch.histogramdd(x, [20] * dim, range=[-10.0, 10.0] * dim).hist.flatten()
    expected = 3000 * blocks / blocks.sum()
    large = expected > 10
    assert counts[~large].sum() <= stats.poisson(expected[~large].sum() + 1).isf(1e-4)
    misfit = ((counts - expected).square() / expected)[large].sum()
    assert stats.chi2(int(large.sum())).sf(misfit) > 1e-4
    assert density.log_prob(x).isfinite().all()


def test_a_table_of_normal_densities_is_one(generator):
    means = tensor([-1, 2])
    grid = tensor([(cell + 0.5) / 50 - 8 for cell in range(800)])
    density = Tabulated()
    density.table = (-(grid - means[:, None]).square() / 2).softmax(1)
    density = restore(*take_apart(density))
    x = density.sample(3000, generator)
    assert stats.kstest((x - means).flatten(), "norm").pvalue > 1e-4
    # Within a cell of 0.02, the logarithm moves by at most 0.01 for each unit from the mean.
    assert density.log_prob(x) == pytest.approx(normal_log_prob(x - means), abs=0.1)
    assert density.log_prob(tensor([[0, 9]])) == -math.inf


@pytest.mark.parametrize("name", [name for name in FITS if name != "classifier mixture"])
def test_samples_follow_log_prob_in_more_dimensions(generator, name):
    density = fitted(name, 5)
    x = density.sample(4000, generator)
    # Any narrower density, over this one, has a mean of 1 on this one's samples.
    narrow = normal_log_prob((x - 2.1) / 0.5) - 5 * math.log(0.5)
    assert_mean((narrow - density.log_prob(x)).exp(), 1)


@pytest.mark.parametrize("name", FITS)
def test_its_state_round_trips_and_it_keeps_to_its_generator(name):
    density, before = fitted(name, 2), torch.get_rng_state()
    with torch.device("meta"):
        loaded = restore(*take_apart(density))
        x, again = (d.sample(50, torch.Generator().manual_seed(1)) for d in (density, loaded))
        assert loaded.log_prob(x).equal(density.log_prob(x))
        assert loaded.log_prob(loaded.sample(0)).shape == (0,)
    assert (type(loaded), repr(loaded)) == (type(density), repr(density))
    assert again.equal(x)
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize("name", ["vmfn", "gaussian", "shifted normals", "low rank", "flow"])
def test_one_point_or_bad_weights(generator, name):
    x = draws.normal(generator, 1, 3)
    assert FITS[name](x, None).log_prob(x).isfinite().all()
    with pytest.raises(tr.InputError, match="weight"):
        FITS[name](x, tensor([-1]))


def test_a_gaussian_learns_only_the_variances_that_differ_from_one(generator):
    x = draws.normal(generator, 1000, 40)
    x[:, 0] = 4 + 0.3 * x[:, 0]
    model = tr.GaussianMixture().fit(x)
    assert model.stds[0, 0] == pytest.approx(0.3, rel=0.1)
    assert (model.stds == 1).sum() >= 38
    covariance = model.axes[0] * model.stds.square() @ model.axes[0].T
    truth = stats.multivariate_normal(model.means[0], covariance).logpdf(x[:9])
    assert model.log_prob(x[:9]).numpy() == pytest.approx(truth)


def test_a_flow_follows_a_curve_that_a_gaussian_cannot(generator):
    x, new = draws.normal(generator, 2, 1000, 2)
    for points in (x, new):
        points[:, 1] = 0.3 * points[:, 1] + points[:, 0] ** 2
    entropy = stats.norm().entropy() + stats.norm(0, 0.3).entropy()
    assert -tr.Flow().fit(x).log_prob(new).mean() < entropy + 0.4
    assert -tr.GaussianMixture().fit(x).log_prob(new).mean() > entropy + 1


@pytest.mark.parametrize("density", ["gaussian", {"name": "flow", "max_iterations": 3}], ids=str)
@pytest.mark.parametrize("method", ["ice", "ce", "nis", "nbs", "nms"])
def test_each_density_serves_each_method(method, density, tmp_path):
    with torch.device("meta"):
        result = tr.estimate(half_space(3.0), method, density=density, seed=0, device="cpu")
    assert result.status == "converged"
    assert_covers(result, stats.norm.sf(3))
    result.save(tmp_path)
    u = result.samples.u[:5]
    assert tr.Result.load(tmp_path).model.log_prob(u).equal(result.model.log_prob(u))


class Corner(nn.Module):
    def forward(self, x):
        return x.amin(1) - 4


def test_a_curved_region_is_normalised_and_sampled_at_one_in_a_billion(generator):
    mixture = tr.ClassifierMixture.from_classifiers([Corner()], dim=2)
    truth = stats.norm.sf(4) ** 2
    assert mixture.covs < 0.01
    assert abs(mixture.probabilities / truth - 1) < 4 * mixture.covs
    for coordinate in mixture.sample(2000, generator).T:
        assert stats.kstest(coordinate, stats.truncnorm(4, math.inf).cdf).pvalue > 1e-4


def test_a_common_region_of_a_fitted_scikit_learn_classifier(generator):
    x = draws.normal(generator, 200, 2)
    peer = LinearSVC().fit(x, x[:, 0] > 0.3)
    mixture = tr.ClassifierMixture.from_classifiers([peer], dim=2)
    truth = stats.norm.cdf(peer.intercept_[0] / math.hypot(*peer.coef_[0]))
    assert abs(mixture.probabilities / truth - 1) < 4 * mixture.covs


def test_an_envelope_that_misses_its_region_is_refused_and_not_tried_for_ever(generator):
    x = 4.2 + 0.1 * draws.normal(generator, 50, 2)
    region = EnvelopedRegion(as_classifier(Corner()), ShiftedNormals().fit(x - 2.5))
    with pytest.raises(tr.InputError, match="cannot be sampled"):
        region.fit(x)


def test_a_half_space_has_a_closed_form(generator):
    svm = tr.LinearSVM()
    svm.load_state_dict({"slope": tensor([0, 3, 4]), "intercept": tensor(-45)})
    mixture = tr.ClassifierMixture.from_classifiers([svm], dim=3)
    assert float(mixture.probabilities) == pytest.approx(stats.norm.sf(9), rel=1e-12, abs=0)
    heights = mixture.sample(2000, generator) @ tensor([0, 0.6, 0.8])
    assert stats.kstest(heights, stats.truncnorm(9, math.inf).cdf).pvalue > 1e-4


@pytest.mark.parametrize("classifier", ["svm", "neural", LinearSVC()], ids=str)
def test_a_mixture_refuses_an_unfitted_classifier(classifier):
    with pytest.raises(tr.InputError, match="fitted"):
        tr.ClassifierMixture.from_classifiers([classifier], dim=2)
