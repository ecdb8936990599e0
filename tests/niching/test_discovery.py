import pytest
import torch
from scipy import stats

from tests.support import assert_mean, tensor
from torchrel.models.densities.mixture import ShiftedNormals
from torchrel.models.densities.subspace import Subspace, SubspaceDensity
from torchrel.niching.leads import Lead
from torchrel.niching.slopes import Slopes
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


def drive(steps, margin):
    """Run a stepper to its end. Returns its result, and the calls that it took."""
    points, calls = None, 0
    try:
        while True:
            points = Points.at(steps.send(points).u, margin)
            calls += len(points)
    except StopIteration as end:
        return end.value, calls


def slopes_of(dim):
    inputs = torch.ones(dim, dtype=torch.bool)
    return Slopes(inputs, ~inputs, torch.empty(0, dim, dtype=torch.float64))


def follow(margin, start, generator):
    """With no surrogate, so that every failure is new."""
    lead = Lead(
        Points.at(start, margin),
        lambda u: 1 + 0 * u[:, 0],
        slopes_of(start.shape[1]),
        6.0,
        generator,
    )
    return drive(lead.follow(), margin)[0]


def test_a_gradient_along_known_axes_costs_a_few_calls(generator):
    axes, slopes = rotation(generator, 60, 2), slopes_of(60)

    def margin(u):
        return 9 - (u @ axes)[:, 0] - (u @ axes)[:, 1] ** 2 / 4

    points = Points.at(3 * draws.normal(generator, 3, 60), margin)
    slopes.add(axes[:, 0])
    slopes.add(axes[:, 1])
    gradient, calls = drive(slopes.gradient(points[:1], generator), margin)
    exact = -axes @ tensor([1, (points.u @ axes)[0, 1] / 2])
    assert (calls, slopes.exact) == (5, True)
    assert (gradient - exact).norm() < 0.05


def test_noise_is_not_taken_for_a_direction(generator):
    slopes = slopes_of(20)

    def noisy(u):
        return 4 - u[:, 0] + (1e6 * u.square().sum(1)).sin()

    points = Points.at(draws.normal(generator, 20, 20), noisy)
    drive(slopes.measure_noise(points, [], generator), noisy)
    drive(slopes.gradient(points[:1], generator), noisy)
    assert slopes.noise > 0
    assert not len(slopes.axes)


@pytest.mark.parametrize(
    ("roughness", "noise"),
    [
        (lambda u: 0.1 * torch.special.ndtri((1e6 * u.square().sum(1)).frac()), 0.1),
        (lambda u: u[:, 1].abs() + u.square().sum(1) / 10, 0),
        (lambda u: (4 * u[:, 1]).floor(), 0),
    ],
    ids=["noise", "kinks and bends", "steps"],
)
def test_noise_is_told_from_other_roughness(generator, roughness, noise):
    slopes, points = slopes_of(5), Points.at(draws.normal(generator, 400, 5), roughness)
    drive(slopes.measure_noise(points, [], generator), roughness)
    assert slopes.noise == pytest.approx(noise, rel=0.25)


def test_a_lead_measures_a_thin_band_under_a_jump(generator):
    def margin(u):
        return (g := (u[:, 0] - 4).abs() - 0.03) + g.sign()

    start = Points.at(tensor([[5.1, 3, -4, 2, 6]]), margin)
    lead = Lead(start, lambda u: 1 + 0 * u[:, 0], slopes_of(5), 6.0, generator)
    assert drive(lead.follow(), margin)[0].norm() == pytest.approx(4, abs=0.03)
    band = drive(lead.band(), margin)[0]
    assert (band.heights * band.normal[0, 0]).sort().values.tolist() == pytest.approx(
        [3.97, 4.03], abs=0.09
    )


def test_a_breakdown_is_traced_to_the_few_inputs_that_cause_it(generator):
    def margin(u):
        return torch.where(u[:, 0] + u[:, 1] > 6, -torch.inf, 1.0).double()

    start = torch.cat([tensor([[5, 4]]), 4 * draws.normal(generator, 1, 38)], 1)
    assert follow(margin, start, generator).norm() < 1.3 * 18**0.5


@pytest.mark.parametrize(
    ("margin", "start", "distance"),
    [
        (lambda z: 4 - z[:, 0], [7, 5, -5], 4),
        (lambda z: 3 - z[:, :2].amin(1), [4, 9, -5], 18**0.5),
        (lambda z: (z[:, 0] - 4).abs() - 0.05, [6, 5, -5], 3.95),
    ],
    ids=["plane", "corner", "band"],
)
def test_a_lead_ends_near_the_most_probable_failure(generator, margin, start, distance):
    axes = rotation(generator, 12, 3)
    tip = follow(lambda u: margin(u @ axes), tensor([start]) @ axes.T, generator)
    assert margin(tip @ axes) <= 0
    assert distance <= tip.norm() < 1.3 * distance


def test_a_lead_reaches_an_island_from_a_safe_point(generator):
    axes = rotation(generator, 12, 3)
    start = tensor([[5, 1, 6]]) @ axes.T
    tip = follow(lambda u: ((u @ axes)[:, :2] - 3).norm(dim=1) - 0.3, start, generator)
    assert ((tip @ axes)[0, :2] - 3).norm() <= 0.3
    assert tip.norm() < start.norm()


def test_a_lead_needs_no_slope(generator):
    start = torch.cat([tensor([[6]]), 4 * draws.normal(generator, 1, 9)], 1)
    tips = [follow(lambda u: (4 - u[:, 0]).sign(), start, generator) for _ in range(9)]
    assert torch.cat(tips).norm(dim=1).median() < start.norm() / 1.5
    assert (torch.cat(tips)[:, 0] >= 4).all()
