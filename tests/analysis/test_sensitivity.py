"""Sensitivity indices against closed forms and the paper's figures."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import Counted, assert_covers, beam, tensor
from torchrel.models.surrogates.spline import Spline
from torchrel.numerics import draws


def plane(u):
    return 2.5 - 0.6 * u[:, 0] - 0.8 * u[:, 1]


@pytest.mark.parametrize(
    ("model", "dim", "method"),
    [
        (plane, 100, "subset"),
        (lambda u: plane(u) <= 0, 8, "mc"),
        (lambda u: plane(u).minimum(plane(-u)), 8, "nis"),
    ],
    ids=["values", "labels", "two sides"],
)
def test_a_plane_has_the_squares_of_its_normal(model, dim, method):
    result = tr.estimate(tr.Problem(model, dim), method, seed=0)
    indices = list(tr.sensitivity(result).values())
    assert indices[:2] == pytest.approx([0.36, 0.64], abs=0.02)
    assert sum(indices) == pytest.approx(1)


def test_a_loaded_result_gives_the_same_with_no_model_call(tmp_path):
    model = Counted(plane)
    result = tr.estimate(tr.Problem(model, 2), "subset", level_size=100, seed=0)
    result.save(tmp_path)
    loaded = tr.Result.load(tmp_path)
    with torch.device("meta"):
        assert tr.sensitivity(loaded) == tr.sensitivity(result)
    assert model.points == result.n_calls


def test_indices_are_named_read_only_and_printed_largest_first():
    indices = tr.sensitivity(tr.estimate(beam(), "subset", level_size=100, seed=0))
    assert list(indices) == ["R", "F"]
    assert str(indices).startswith(f"R  {indices['R']:.3f}  ###")
    assert "dependent" not in indices.note
    with pytest.raises(TypeError):
        indices["R"] = 0.0


def test_a_dependent_input_keeps_what_earlier_ones_leave():
    normal = tr.Normal(mean=0, std=1)
    problem = tr.Problem(
        lambda a, b: 2 - b, {"a": normal, "b": normal}, correlation={("a", "b"): 0.6}
    )
    indices = tr.sensitivity(tr.estimate(problem, "subset", level_size=100, seed=0))
    assert dict(indices) == pytest.approx({"a": 0.36, "b": 0.64}, abs=0.01)
    assert "listed before it" in indices.note


def test_with_no_safe_point_the_note_says_so():
    indices = tr.sensitivity(tr.estimate(tr.Problem(lambda u: u[:, 0] - 99, 2), "mc", seed=0))
    assert sum(indices.values()) == pytest.approx(1)
    assert "too few points" in indices.note


def test_no_failure_is_refused():
    result = tr.estimate(tr.Problem(lambda u: 99 - u[:, 0], 2), "mc", max_calls=10, seed=0)
    with pytest.raises(tr.InputError, match="no failure samples"):
        tr.sensitivity(result)


@pytest.mark.parametrize("labels", [False, True])
def test_a_spline_finds_a_circle(labels):
    x = 1.5 * draws.normal(torch.Generator().manual_seed(0), 300, 2)
    surface = Spline(labels).fit(x, 4 - x.square().sum(1))
    assert (surface(x) <= 0).equal(x.norm(dim=1) >= 2)
    outward = tensor([[1, 0], [0, -1], [-0.6, 0.8]])
    feet = surface.crossing(3 * outward, outward)
    assert feet.norm(dim=1).tolist() == pytest.approx([2, 2, 2], abs=0.15)
    assert (surface.normals(feet) * outward).sum(1).max() < -0.97


def test_each_state_has_indices_of_its_own(tmp_path):
    def model(u):
        return "yield" if u[0] > 2.2 else "buckling" if u[1] > 2.2 else "ok"

    tr.estimate(tr.Problem(model, 2, call="scalar"), "mc", target_cov=0.1, seed=0).save(tmp_path)
    result = tr.Result.load(tmp_path)
    for state, own in (("yield", 1), ("buckling", 0), (None, 0.5)):
        assert next(iter(tr.sensitivity(result, state).values())) == pytest.approx(own, abs=0.1)
    with pytest.raises(tr.InputError, match="buckling"):
        tr.sensitivity(result, "bukling")


def test_each_component_has_indices_of_its_own():
    system = tr.series(first=plane, second=lambda u: 2.5 + u[:, 0])
    result = tr.estimate(tr.Problem(system, 2), "subset", seed=0)
    assert list(tr.sensitivity(result, "first").values()) == pytest.approx([0.36, 0.64], abs=0.05)
    with pytest.raises(tr.InputError, match="states or be a system"):
        tr.sensitivity(tr.estimate(tr.Problem(plane, 2), "subset", seed=0), "first")


def known(quantity, std):
    return [tr.measured(quantity, 0.0, std)]


@pytest.mark.parametrize(
    ("dim", "given", "variances"),
    [
        (2, known(lambda u: u[:, 0], 0.05), [0.05**2 / (1 + 0.05**2), 1]),
        (2, known(lambda u: u[:, 0], 1.0), [0.5, 1]),
        (3, known(lambda u: u[:, 0] + u[:, 1], 0.05), [0, 0, 1]),
        (40, known(lambda u: u[:, 0], 0.05), [0, 1, 1]),
    ],
    ids=["closely", "roughly", "a sum", "among many"],
)
def test_an_input_that_has_been_measured_matters_less(dim, given, variances):
    """The margin is normal given the evidence, and each input holds a part of its variance."""
    count = len(variances)
    limit = 2.5 * sum(variances) ** 0.5
    problem = tr.Problem(lambda u: limit - u[:, :count].sum(1), dim, given=given)
    indices = list(tr.sensitivity(tr.estimate(problem, "subset", seed=0)).values())
    assert indices[:count] == pytest.approx([v / sum(variances) for v in variances], abs=0.08)


@pytest.mark.parametrize("std", [0.05, 1.0])
def test_a_measured_input_of_an_expensive_model_matters_less(std):
    """Given the measurement R is normal, and its share is its part of the margin's variance."""
    inputs = {"R": tr.Normal(mean=5, std=1), "S": tr.Normal(mean=0, std=1)}
    given = [tr.measured(lambda R: R, 5.0, std)]
    problem = tr.Problem(lambda R, S: R - S - 2, inputs, given=given, expensive=True)
    result = tr.estimate(problem, seed=0)
    variance = std**2 / (1 + std**2)
    assert_covers(result, stats.norm.sf(3 / (1 + variance) ** 0.5), factor=1.3)
    assert tr.sensitivity(result)["R"] == pytest.approx(variance / (1 + variance), abs=0.08)


@pytest.mark.parametrize("cut", [0.0, 1.5])
@pytest.mark.parametrize("method", ["auto", "subset"])
def test_an_input_that_a_survival_has_bounded_matters_less(method, cut):
    """Each input's share of the margin lost from its updated mean, by quadrature over the first."""
    a = np.linspace(-8, cut, 20_001)
    density = stats.norm.pdf(a)
    failing = density * stats.norm.sf(5 - a)
    first = np.average(a, weights=failing) - np.average(a, weights=density)
    second = density @ stats.norm.pdf(5 - a) / failing.sum()
    problem = tr.Problem(lambda u: 5 - u.sum(1), 2, given=[tr.survived(lambda u: cut - u[:, 0])])
    indices = tr.sensitivity(tr.estimate(problem, method, seed=0))
    assert indices["x[0]"] == pytest.approx(first / (first + second), abs=0.04)
