import numpy as np
import pytest
from matplotlib.figure import Figure

import torchrel as tr
from tests.support import Counted, half_space
from torchrel.analysis import plots
from torchrel.analysis.sensitivity import Sensitivity


def two_sided(dim):
    return tr.Problem(Counted(lambda u: 3 - u.sum(1).abs() / dim**0.5), dim)


@pytest.fixture(scope="module")
def levels():
    return tr.estimate(half_space(), "subset", seed=0)


def labelled(figure):
    return dict(zip(*figure.axes[0].get_legend_handles_labels()[::-1], strict=True))


def test_convergence_draws_the_history_on_the_axes_given(levels):
    figure = Figure()
    assert plots.convergence(levels, reference=2e-4, ax=figure.add_subplot()) is figure
    steps = [[step.n_calls, step.pf] for step in levels.history if step.pf > 0]
    assert labelled(figure)["estimate"].get_xydata().tolist() == steps
    assert set(labelled(figure)) == {"estimate", "95% interval", "reference"}


def test_exceedance_passes_through_pf(levels):
    thresholds, probabilities = plots.exceedance(levels).axes[0].lines[0].get_data()
    assert np.interp(0, thresholds[::-1], probabilities[::-1]) == pytest.approx(levels.pf, rel=0.1)


@pytest.mark.parametrize("dim", [2, 100])
def test_the_modes_lie_apart_and_the_model_is_left_alone(dim):
    result = tr.estimate(problem := two_sided(dim), "subset", seed=0)
    figure = plots.modes(result)
    modes = [dots.get_offsets() for name, dots in labelled(figure).items() if "mode" in name]
    distances = np.array([dots.mean(0) for dots in modes])
    assert np.linalg.norm(distances[:, None] - distances, axis=2).max() > 5.5
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert problem.limit_state.points == result.n_calls


def test_the_limit_state_is_drawn_where_it_lies(levels):
    (line,) = plots.modes(levels, problem=half_space()).axes[0].collections[1].get_paths()
    assert line.vertices.sum(1) == pytest.approx(3.5 * 2**0.5)


def test_the_hill_valley_graph_has_each_node_and_link():
    graph = tr.hill_valley_graph(two_sided(2), seed=0)
    figure = plots.hill_valley(graph)
    assert len(figure.axes[0].collections[0].get_segments()) == len(graph.edges)
    for community in (0, 1):
        nodes = [n["u"].tolist() for n in graph.nodes.values() if n["community"] == community]
        assert labelled(figure)[f"community {community}"].get_offsets().tolist() == nodes


def test_one_input_gives_a_histogram_of_the_shares():
    figure = plots.modes(tr.estimate(two_sided(1), "subset", seed=0))
    assert sum(bar.get_height() for bar in figure.axes[0].patches) == pytest.approx(1)


def test_sensitivities_come_largest_first():
    result = tr.estimate(tr.Problem(lambda u: 7 - u[:, 0] - 2 * u[:, 1], 2), "subset", seed=0)
    ax = plots.sensitivities(result).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x[1]", "x[0]"]
    assert [bar.get_width() for bar in ax.patches] == sorted(tr.sensitivity(result).values())[::-1]


def test_many_inputs_that_matter_alike_stay_in_their_order():
    indices = Sensitivity({f"x[{i}]": (i < 50) / 50 for i in range(100)}, "")
    (stairs,) = plots.sensitivities(indices).axes[0].patches
    assert stairs.get_data().values.tolist() == list(indices.values())


def test_a_plot_with_nothing_to_show_says_why(levels):
    empty = tr.estimate(half_space(beta=9), "mc", max_calls=100, seed=0)
    for plot, message in [
        (lambda: plots.convergence(empty), "no estimate above 0"),
        (lambda: plots.modes(empty), "no failure samples"),
        (lambda: plots.exceedance(empty), "Use subset"),
        (lambda: plots.modes(levels, problem=half_space(dim=3)), "two inputs"),
        (lambda: plots.modes("runs/a"), "takes a Result"),
        (lambda: plots.hill_valley(levels), "hill_valley_graph"),
    ]:
        with pytest.raises(tr.InputError, match=message):
            plot()
