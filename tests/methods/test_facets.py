"""Close modes in many dimensions, which share a niche until their margins tell them apart."""

import math
import runpy
from pathlib import Path

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_mean, missed
from torchrel.estimators.lowest_plane import fit_planes
from torchrel.numerics import draws
from torchrel.sampling.points import Points

DIM, COSINE = 60, 0.7
NETWORK = tr.benchmarks.get("network")


def wedge(u):
    return (4.2 - u[:, 0]).minimum(4.3 - COSINE * u[:, 0] - math.sqrt(1 - COSINE**2) * u[:, 1])


def test_two_planes_are_told_apart_from_one_label(generator):
    u = draws.normal(generator, 2000, DIM)
    planes = fit_planes(Points(u, wedge(u)), torch.zeros(2000).long())
    assert sorted(planes.distances.tolist()) == pytest.approx([4.2, 4.3], abs=0.05)
    assert sorted(planes.normals[:, 0].tolist()) == pytest.approx([COSINE, 1], abs=0.01)


@pytest.mark.parametrize(
    "margin", [lambda u: 9 + u[:, :9].square().sum(1), lambda u: 1 + 0 * u[:, 0]]
)
def test_no_planes_fit_a_bowl_or_a_constant(generator, margin):
    u = draws.normal(generator, 1000, 30)
    assert fit_planes(Points(u, margin(u)), torch.zeros(1000).long()) is None


def test_lines_through_a_wedge_are_unbiased_and_agree():
    both = stats.multivariate_normal([0, 0], [[1, COSINE], [COSINE, 1]]).cdf([-4.2, -4.3])
    runs = [tr.estimate(tr.Problem(wedge, DIM), "nls", seed=seed) for seed in range(6)]
    assert_mean([run.pf for run in runs], stats.norm.sf([4.2, 4.3]).sum() - both, within=0.06)


@pytest.mark.parametrize("method", ["nis", "nbs", "nls"])
@pytest.mark.slow
def test_the_network(method):
    def sound(seed):
        result = tr.estimate(NETWORK.problem, method, seed=seed)
        near = 0.8 < result.pf / NETWORK.reference < 1.25
        return near and not missed(result, NETWORK.reference) and result.n_calls < 60_000

    # About one run in twenty is not, so three in a row would be no chance.
    assert any(map(sound, range(3)))


def test_the_networks_reference():
    script = runpy.run_path(str(Path(__file__).parents[2] / "experiments/network_benchmark.py"))
    pf, cov = script["reference"](2, 10_000)
    assert pf == pytest.approx(NETWORK.reference, rel=4 * cov)
    assert cov < 0.03


def test_more_modes_than_the_search_holds_are_warned_of():
    result = tr.estimate(tr.Problem(lambda u: 4.5 - u.amax(1), 19), "nis", seed=0, target_cov=0.2)
    assert any("as many failure modes" in warning for warning in result.warnings)
