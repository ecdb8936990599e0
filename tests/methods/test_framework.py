"""Every part in both frameworks, a user's own parts, and faults that several methods shared."""

import copy
import math
from itertools import cycle

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchrel as tr
from tests.support import assert_covers, half_space

sf = stats.norm.sf
PARTS = [
    {"density": "vmfn"},
    {"density": "gaussian"},
    {"density": {"name": "flow", "max_iterations": 10}},
    {"classifier": "svm"},
    {"classifier": "neural"},
]


def two_sides(dim=2, expensive=True):
    return tr.Problem(lambda u: 3.5 - u[:, 0].abs(), dim, expensive=expensive)


@pytest.mark.parametrize("parts", PARTS, ids=str)
@pytest.mark.parametrize("failure_model", ["importance", "bridge", "line"])
@pytest.mark.parametrize("framework", ["niching", "ice"])
def test_every_part_in_both_frameworks(framework, failure_model, parts):
    result = tr.estimate(two_sides(), framework, failure_model=failure_model, seed=0, **parts)
    assert_covers(result, 2 * sf(3.5))
    assert result.status == "converged"


@pytest.mark.parametrize(
    ("failure_model", "parts"), list(zip(cycle(["importance", "bridge", "line"]), PARTS)), ids=str
)
def test_every_part_after_a_wide_search(failure_model, parts):
    problem = two_sides(expensive=False)
    result = tr.estimate(problem, "niching", failure_model=failure_model, seed=0, **parts)
    assert_covers(result, 2 * sf(3.5))
    assert result.status == "converged"


def test_ce_takes_a_failure_model_object():
    result = tr.estimate(two_sides(), "ce", failure_model=tr.LineModel(), seed=0)
    assert_covers(result, 2 * sf(3.5))


def test_a_users_kernel_moves_every_chain(monkeypatch):
    class Rotation(tr.Kernel):
        def propose(self, u, scale, generator):
            return 0.8 * u + 0.6 * torch.empty_like(u).normal_(generator=generator)

    monkeypatch.delattr(tr.PCN, "propose")
    monkeypatch.delattr("torchrel.sampling.guided.GuidedPCN.propose")
    problem = half_space(dim=6, expensive=True)  # a cheap model's audit has chains of its own
    result = tr.estimate(problem, "nbs", search={"kernel": Rotation()}, seed=0)
    assert_covers(result, sf(3.5))


def test_a_users_hill_valley_test_and_proposal():
    used = set()

    def same_side(margin, a, b):
        used.add("test")
        return a.u[:, 0] * b.u[:, 0] > 0

    class Watched(tr.GaussianMixture):
        def fit(self, *arguments):
            used.add("proposal")
            return super().fit(*arguments)

    method = tr.NichingFramework(search={"hill_valley": same_side}, proposal=Watched(1))
    assert_covers(tr.estimate(two_sides(), method, seed=0), 2 * sf(3.5))
    assert used == {"test", "proposal"}


def test_a_useless_classifier_is_reported():
    class Never(nn.Module):
        def forward(self, x):
            return -torch.ones(len(x))

    useless = tr.estimate(half_space(), "nbs", classifier=Never(), seed=0)
    assert_covers(useless, sf(3.5))
    assert "classifier was not used" in useless.warnings[0]
    assert tr.estimate(half_space(), "nbs", classifier="svm", seed=0).warnings == []


def test_max_batches_is_the_most():
    problem = half_space(expensive=True)
    result = tr.estimate(problem, "nis", max_batches=1, max_fits=1, target_cov=0.004, seed=0)
    assert result.status == "not_converged"
    assert sum(step.cov is not None for step in result.history) == 1


def test_a_classifier_mixture_is_no_family():
    with pytest.raises(tr.InputError, match="has no fit"):
        tr.NichingImportanceSampling(density=tr.ClassifierMixture([]))


@pytest.mark.parametrize("method", ["sesc", "asus"])
def test_an_island_that_scaling_moves_away(method):
    def margin(u):
        return (4.5 - u[:, 0]).minimum(torch.hypot(u[:, 0] + 3, u[:, 1]) - 0.5)

    for seed in range(4):
        result = tr.estimate(tr.Problem(margin, 2), method, seed=seed)
        assert any("auto" in warning for warning in result.warnings)


def test_sdis_on_a_steep_rescaling():
    problem = tr.Problem(lambda u: math.exp(12) - (3 * u[:, 0]).exp(), 2)
    # Its roots' tolerance leaves it a tenth high, and four standard errors are under 0.2 more.
    found = [tr.estimate(problem, "sdis", seed=seed).pf for seed in range(8)]
    assert sum(found) / 8 == pytest.approx(sf(4), rel=0.3)


@pytest.mark.parametrize("dim", [30, 100])
@pytest.mark.parametrize("method", ["ice", "ce"])
def test_cross_entropy_keeps_two_modes_in_many_dimensions(method, dim):
    for seed in range(2):
        assert_covers(tr.estimate(two_sides(dim), method, seed=seed), 2 * sf(3.5))


def test_sis_burns_in():
    plain, burnt = (tr.estimate(half_space(), "sis", seed=0, burn_in=n) for n in (0, 10))
    assert_covers(burnt, sf(3.5))
    assert burnt.n_calls > 1.4 * plain.n_calls


def test_a_first_lambda():
    result = tr.estimate(half_space(), "sesc", seed=0, first_lambda=0.2)
    assert result.details["supports"][0]["lam"] == 0.2


def test_the_high_bits_of_a_seed_count():
    low, high = (tr.estimate(half_space(1), "mc", seed=s, max_calls=50) for s in (0, 2**32))
    assert not low.evaluations.u.equal(high.evaluations.u)


def test_a_network_as_it_comes():
    network = nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1), nn.Dropout(0.5))
    network[0].weight.data, network[0].bias.data = torch.tensor([[0.6, 0.8]]), torch.tensor([3.0])
    before = copy.deepcopy(network.state_dict())
    assert_covers(tr.estimate(tr.Problem(network, 2), seed=0), sf(3))
    assert network.training
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("batch", [None, 64])
def test_a_model_that_mixes_its_rows(batch):
    problem = tr.Problem(lambda u: 4 + u[:, 0] - u[:, 1].max(), 2)
    with pytest.raises(tr.ModelError, match="mixes the rows"):
        tr.estimate(problem, "subset", seed=0, batch=batch)


def test_a_random_model():
    random = np.random.default_rng(0)
    problem = tr.Problem(lambda u: 2 - u[:, 0] + random.normal(size=len(u)), 1, call="numpy")
    assert any("two answers" in w for w in tr.estimate(problem, "mc", seed=0).warnings)
