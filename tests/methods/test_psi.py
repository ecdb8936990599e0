"""Psi sampling and its parts, against the paper's table and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import PROBE, Counted, assert_covers, half_space, tensor
from torchrel.numerics import draws
from torchrel.numerics.weights import mean_and_cov
from torchrel.sampling.points import Points
from torchrel.sampling.psi.design import log_psi
from torchrel.sampling.psi.ring import integration_nodes
from torchrel.sampling.psi.shells import even_directions, shell_radius, shell_size

# Vorechovsky, Table C.2: a row for each level, with the size and the radius in each dimension.
TABLE_DIMS = (2, 3, 4, 5, 6, 10, 20)
TABLE = """
  5  2.15   10  2.50   14  2.79   19  3.04   24  3.26   46  4.00  105  5.33
 10  3.03   17  3.37   23  3.64   31  3.88   38  4.10   69  4.82  152  6.13
 15  3.72   24  4.03   33  4.30   42  4.53   52  4.74   92  5.44  198  6.73
 19  4.29   30  4.59   42  4.85   54  5.07   66  5.28  115  5.96  244  7.24
 24  4.80   37  5.09   51  5.34   65  5.55   79  5.75  138  6.43  290  7.68
 29  5.26   44  5.54   60  5.78   77  5.99   93  6.19  161  6.85  336  8.09
 33  5.68   51  5.95   70  6.18   88  6.39  107  6.58  184  7.23  382  8.46
 38  6.07   58  6.33   79  6.56  100  6.77  121  6.95  207  7.59  428  8.81
 42  6.44   65  6.70   88  6.92  111  7.12  135  7.30  230  7.93  474  9.14
 47  6.79   72  7.04   97  7.26  123  7.45  148  7.63  253  8.26  520  9.45
 52  7.12   79  7.36  106  7.58  134  7.77  162  7.95  276  8.56  566  9.74
 56  7.43   86  7.68  116  7.89  146  8.08  176  8.25  299  8.86  612 10.03
 61  7.74   93  7.97  125  8.18  157  8.37  190  8.54  322  9.14  658 10.30
 65  8.03  100  8.26  134  8.47  169  8.65  204  8.82  345  9.41  704 10.56
 70  8.31  106  8.54  143  8.74  180  8.92  217  9.09  368  9.68  750 10.82
"""


def generator():
    return torch.Generator().manual_seed(0)


def labelled(name, **options):
    benchmark = tr.benchmarks.get(name, labels=True)
    return tr.estimate(benchmark.problem, "psi", seed=0, **options), benchmark.reference


def test_the_shells_are_those_of_table_c2():
    table = np.array(TABLE.split(), dtype=float).reshape(15, len(TABLE_DIMS), 2)
    for level, row in enumerate(table, 1):
        assert [shell_size(level, dim) for dim in TABLE_DIMS] == row[:, 0].tolist()
        assert [round(shell_radius(level, dim), 2) for dim in TABLE_DIMS] == row[:, 1].tolist()


def test_thinned_directions_leave_no_cluster_and_no_gap():
    x, y = even_directions(30, 2, generator()).T
    angles = y.atan2(x).sort().values
    gaps = angles.diff(append=angles[:1] + 2 * math.pi) / (2 * math.pi / 30)
    assert 0.4 < gaps.min() < gaps.max() < 2


def test_psi_is_a_mean_density_times_a_volume():
    c, s = np.array([1.0, 2.0, 0.5]), np.array([0.0, 3.0, 1.0])
    psi = math.sqrt(stats.norm.pdf([c, s]).prod()) * np.linalg.norm(c - s) ** 3
    found = log_psi(tensor(c @ c), tensor(s @ s), tensor((c - s) @ (c - s)), 3)
    assert found.exp() == pytest.approx(psi)


@pytest.mark.parametrize(
    ("margin", "truth"),
    [
        (lambda u: 9 - u.norm(dim=1), stats.chi.sf(9, 5)),
        (lambda u: 3 - u[:, :3].amin(1), stats.norm.sf(3) ** 3),
    ],
    ids=["ring", "corner"],
)
def test_integration_serves_a_ring_and_a_small_region(margin, truth):
    u = tensor([[0.0] * 5, [5.5, 5.5, 5.5, 0, 0], [3.2, 3.2, 3.2, 0, 0]])
    design = Points.at(torch.cat([u, 9.1 * draws.directions(generator(), 20, 5)]), margin)
    nodes = integration_nodes(margin, design, 2**15, generator())
    pf, cov = mean_and_cov(nodes.log_weights.masked_fill(margin(nodes.u) > 0, -math.inf))
    assert cov < 0.1
    assert pf == pytest.approx(truth, rel=4 * cov)


@pytest.mark.parametrize(("name", "index"), [("quartic", 0.57), ("black_swan_far", 0.32)])
def test_labels_alone_give_pf_and_the_papers_indices(name, index):
    result, reference = labelled(name)
    assert_covers(result, reference)
    assert (result.status, result.warnings) == ("converged", [])
    assert result.n_calls < 400
    assert next(iter(tr.sensitivity(result).values())) == pytest.approx(index, abs=0.05)
    assert "no point has hit" in str(result)


def test_each_state_has_its_probability():
    def model(u):
        if u[0] < 2:
            return "ok"
        return "buckling" if u[1] > 0.5 else "yield" if u[1] > -1 else None

    problem = tr.Problem(model, 2, call="scalar", on_error="fail")
    result = tr.estimate(problem, "psi", tolerance=0.005, seed=0)
    shares = np.diff(stats.norm.cdf([-np.inf, -1, 0.5, np.inf]))
    found = [result.states[state] for state in ("no result", "yield", "buckling")]
    assert found == pytest.approx(stats.norm.sf(2) * shares, rel=0.15)
    u = result.evaluations.u
    deep = u[u[:, 0] > 2.4]  # clear of the safe region, so only a boundary between failures draws
    assert ((deep[:, 1] - 0.5).abs() < 0.15).sum() >= 4


def test_batches_take_fewer_rounds_and_repeat_no_point():
    model = Counted(lambda u: u.norm(dim=1) > 3)
    result = tr.estimate(tr.Problem(model, 2), "psi", batch_size=8, seed=0)
    assert_covers(result, stats.chi.sf(3, 2))
    assert model.batches < model.points / 7
    assert len(result.evaluations.u.unique(dim=0)) + PROBE == model.points


@pytest.mark.parametrize("surrogate", ["spline", "kriging"])
def test_a_smooth_surrogate_needs_few_calls(surrogate):
    result = tr.estimate(half_space(3.0), "psi", surrogate=surrogate, tolerance=0.05, seed=0)
    assert_covers(result, stats.norm.sf(3))
    assert result.n_calls < 100
    assert result.cov < 0.1


def test_kriging_warns_of_a_jump_and_refuses_labels():
    problem = tr.benchmarks.get("black_swan_far").problem
    result = tr.estimate(problem, "psi", surrogate="kriging", batch_size=4, seed=0)
    assert any("jumps" in warning for warning in result.warnings)
    with pytest.raises(tr.InputError, match="only labels"):
        labelled("quartic", surrogate="kriging")


def test_islands_are_warned_of():
    result, _ = labelled("rastrigin", batch_size=4)
    assert any("islands" in warning for warning in result.warnings)


def test_too_many_dimensions_are_refused_before_any_call():
    model = Counted(lambda u: u[:, 0] > 3)
    with pytest.raises(tr.InputError, match="at most 10 dimensions"):
        tr.estimate(tr.Problem(model, 11), "psi")
    assert model.points == 0
