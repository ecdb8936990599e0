"""The hill-valley graph and the basins of attraction, on landscapes whose shape is known."""

import networkx as nx
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import PROBE, Counted, half_space, tensor
from torchrel.analysis import plots


def two_sided(u):
    return 3 - u[:, 0].abs()


def test_the_graph_of_given_points():
    model = Counted(two_sided)
    graph = tr.hill_valley_graph(tr.Problem(model, 1), [[2.0], [-2.0], [2.5], [-2.2], [4.0]])
    assert sorted(graph.edges) == [(0, 2), (0, 4), (1, 3), (2, 4)]
    assert [graph.nodes[i]["community"] for i in range(5)] == [0, 1, 0, 1, 0]
    assert [graph.nodes[i]["g"] for i in range(5)] == pytest.approx([1, 1, 0.5, 0.8, -1])
    assert graph.graph["n_calls"] == model.points == 5 + 10 + PROBE


@pytest.mark.parametrize("dim", [1, 100])
def test_communities_are_the_two_sides_in_any_dimension(dim):
    with torch.device("meta"):
        graph = tr.hill_valley_graph(tr.Problem(two_sided, dim), seed=0, device="cpu")
    pairs = {(node["community"], bool(node["u"][0] > 0)) for node in graph.nodes.values()}
    assert len(pairs) == len(dict(pairs)) == len({side for _, side in pairs}) == 2
    assert graph.graph["n_calls"] == 400 + 40 * 39 // 2 + PROBE


def test_a_convex_margin_has_a_complete_graph_which_can_be_plotted():
    graph = tr.hill_valley_graph(half_space(), 12, seed=0)
    assert nx.density(graph) == 1
    assert plots.hill_valley(graph).axes


def test_basins_of_a_two_sided_margin():
    model = Counted(lambda u: (3 - u[:, 0]).minimum(4 + u[:, 0]) - 0.025)
    with torch.device("meta"):
        found = tr.basins_of_attraction(tr.Problem(model, 1), device="cpu")
    assert [basin.attractor["x[0]"] for basin in found.basins] == pytest.approx([3, -4])
    assert [basin.pf for basin in found.basins] == pytest.approx(
        stats.norm.sf([2.975, 3.975]), rel=0.01
    )
    assert found.basins[0].probability == pytest.approx(stats.norm.cdf(0.5), abs=0.02)
    assert found.labels[[0, -1]].tolist() == [1, 0]
    assert found.n_calls == model.points == 321 + PROBE


@pytest.mark.parametrize("normal", [[1, 0.05], [0.6, 0.8], [0.3, -0.5, 0.8]])
def test_a_slanting_plane_has_one_basin(normal):
    normal = tensor(normal) / tensor(normal).norm()
    (basin,) = tr.basins_of_attraction(tr.Problem(lambda u: 3 - u @ normal, len(normal))).basins
    assert basin.u.norm() == pytest.approx(3, abs=0.2)
    assert basin.probability == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "fails"),
    [
        ("piecewise_linear", [True, True]),
        ("black_swan", [True, False]),
        ("four_branch", [True] * 4),
    ],
)
def test_basins_of_the_benchmarks(name, fails):
    found = tr.basins_of_attraction(tr.benchmarks.get(name).problem)
    assert [basin.fails for basin in found.basins] == fails


@pytest.mark.parametrize(
    ("dim", "call", "message"),
    [
        (4, tr.basins_of_attraction, "at most 3 dimensions"),
        (3, lambda p: tr.basins_of_attraction(p, resolution=10**5), "Lower resolution"),
        (2, lambda p: tr.basins_of_attraction(p, extent=0), "extent"),
        (2, lambda p: tr.hill_valley_graph(p, 1), "at least 2"),
        (2, lambda p: tr.hill_valley_graph(p, 10**6), "fewer points"),
        (2, lambda p: tr.hill_valley_graph(p, torch.zeros(5, 3)), r"\(n, 2\)"),
        (2, lambda p: tr.hill_valley_graph(p, [[0, 1], [2]]), r"\(n, 2\)"),
        (2, lambda p: tr.hill_valley_graph(p, torch.zeros(5, 2), magnification=1), "unused"),
    ],
)
def test_bad_input_is_refused_before_any_call(dim, call, message):
    model = Counted(two_sided)
    with pytest.raises(tr.InputError, match=message):
        call(tr.Problem(model, dim))
    assert model.points == 0
