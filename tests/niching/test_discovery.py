import math

import pytest
import torch
from scipy import stats

from tests.support import Counted, assert_mean, tensor
from torchrel.models.densities.mixture import ShiftedNormals
from torchrel.models.densities.subspace import Subspace, SubspaceDensity
from torchrel.niching.anchors import find_anchors
from torchrel.niching.boundary import bisect, normals
from torchrel.niching.directions import Directions
from torchrel.niching.wide_search import Search
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob
from torchrel.sampling.points import Points


def rotation(generator, dim, rank):
    return torch.linalg.qr(draws.normal(generator, dim, rank))[0]


def test_subspace_coordinates_are_standard_normal_and_lift_back(generator):
    subspace = Subspace(rotation(generator, 30, 2), radial=True)
    z = subspace(draws.normal(generator, 5000, 30))
    assert all(stats.kstest(column, "norm").pvalue > 1e-4 for column in z.T)
    far = tensor([[1, -2, 9], [0, 3, -9]])
    assert torch.allclose(subspace(subspace.draw(far, generator)), far)


def test_a_subspace_density_integrates_to_one(generator):
    subspace = Subspace(rotation(generator, 30, 1), radial=True)
    density = SubspaceDensity(subspace, ShiftedNormals.at(tensor([[1.0, 0.5]])))
    u = density.sample(20_000, generator)
    assert_mean((normal_log_prob(u) - density.log_prob(u)).exp(), 1)


@pytest.mark.parametrize(
    ("disguise", "least_cosine", "most_calls"),
    [
        (lambda g, u: g, 0.9999, 60),
        (lambda g, u: g + g.sign(), 0.9999, 60),
        (lambda g, u: g.sign(), 0.98, 300),
        (lambda g, u: g.sign() * (2 + u[:, 0].tanh()), 0.98, 330),
    ],
    ids=["smooth", "jump", "labels", "unrelated slope"],
)
def test_the_normal_of_a_plane(generator, disguise, least_cosine, most_calls):
    truth = rotation(generator, 40, 1)[:, 0]
    margin = Counted(lambda u: disguise(3 - u @ truth, u))
    ends = Points.at(
        torch.stack([5 * truth, 0 * truth]) + draws.normal(generator, 2, 40) / 3, margin.model
    )
    found = normals(margin, bisect(margin, ends[:1], ends[1:]), generator)
    assert found[0] @ truth > least_cosine
    assert margin.points <= most_calls + 10


@pytest.mark.parametrize("labels", [False, True])
def test_directions_span_a_hidden_corner(generator, labels):
    truth = rotation(generator, 60, 2)

    def margin(u):
        g = (2 - u @ truth).amax(1)
        return g.sign() if labels else g

    directions = Directions(margin, generator, truth[:, :0])
    wide = Points.at(3 * draws.normal(generator, 500, 60), margin)
    directions.explain_values(wide, most=6)
    directions.explain_failures(wide[wide.failed], most=6)
    assert not directions.diffuse
    # Left-out parts below 1 / beta cost a sampler little, and labels promise no more than that.
    assert directions.subspace.across(truth.T).norm(dim=1).max() < (1 / 2 if labels else 1e-3)
    assert labels or directions.basis.shape[1] == 2


def test_a_ball_has_no_directions(generator):
    def margin(u):
        return 9 - u.norm(dim=1)

    wide = Points.at(3 * draws.normal(generator, 100, 40), margin)
    assert Directions(margin, generator, wide.u.T[:, :0]).radius_explains(wide[wide.failed])


def test_a_descent_finds_an_island_that_no_wide_point_hits(generator):
    centre = tensor([3, -2, 1])
    search = Search(lambda u: (u - centre).norm(dim=1) - 0.05, generator, 3)
    failures = search.explore(128, descents=6, more_batches=0)
    assert not search.found[0].failed.any()
    assert (failures.u[0] - centre).norm() <= 0.05


def test_anchors_lie_near_the_design_points_of_a_band_and_a_plane(generator):
    def margin(u):
        return ((u[:, 0] - 4).abs() - 0.02).minimum(u[:, 1] + 5)

    search = Search(margin, generator, 8)
    anchors = find_anchors(
        search, search.explore(256, descents=32, more_batches=0), waves=6
    ).points.u
    design_points = torch.zeros(2, 8, dtype=torch.float64)
    design_points[0, 0], design_points[1, 1] = 4, -5
    assert (torch.cdist(design_points, anchors).amin(1) < math.sqrt(2)).all()
