"""What a checker asks of a design: the sizes that it rejected, and one beta for a component."""

import json
from pathlib import Path

import pytest
from scipy import stats

import torchrel as tr
from tests.support import cli
from torchrel.analysis import plots

UNIT = tr.Normal(mean=0, std=1)
SIZED = tr.Problem(
    tr.series(uls=lambda a, size: size - a, sls=lambda b, size: size - 1 - b),
    {"a": UNIT, "b": UNIT, "size": 1.0},
)
ASKED = {"choices": {"size": [2, 3, 4, 5]}, "beta": {"uls": 3.5, "sls": 1.5}, "seed": 0}
STORED = Path(__file__).parents[1] / "fixtures" / "design_v3"


def test_a_design_shows_why_the_next_size_down_was_rejected(tmp_path):
    tr.design(SIZED, **ASKED, label={"uls": "50 years"}).save(tmp_path)
    design = tr.Design.load(tmp_path)
    tried = {other.values["size"]: other for other in design.alternatives}
    assert design.values == {"size": 4}
    assert list(tried) == sorted(tried)
    assert (tried[3].met, tried[3].component, tried[4].met) == (False, "uls", True)
    assert tried[3].pf == pytest.approx(stats.norm.sf(3), rel=0.6)
    assert stats.norm.sf(3.5) < tried[3].interval[0] < tried[3].pf < tried[3].interval[1]
    assert "size = 3, uls not met" in str(design)
    assert " ".join(str(design).split()).count("50 years") == 1


def test_a_design_that_is_cut_short_is_of_one_size_at_every_step():
    seen = []

    class Watch(tr.Callback):
        def on_step(self, run, step):
            so_far = run.result()
            if so_far.pf:
                seen.append((tr.Design(so_far), so_far.details["at"]))

    # With labels for outputs, every size is estimated side by side.
    problem = tr.Problem(lambda a, size: a > size, {"a": UNIT, "size": 1.0})
    tr.design(problem, choices={"size": [1, 2, 3]}, beta=1.5, seed=0, callbacks=[Watch()])
    assert len(seen) > 1
    assert all(design.values == at for design, at in seen)
    assert all(design._checks()[0].pf == design.result.pf for design, _ in seen)
    assert str(seen[0][0]).startswith("best so far")


@pytest.mark.parametrize("method", ["auto", "form"])
def test_a_rare_component_has_the_beta_and_the_point_of_its_own_estimate(method):
    system = tr.series(uls=lambda a: 5.8 - a, sls=lambda b: 3.8 - b)
    problem = tr.Problem(system, {"a": UNIT, "b": UNIT})
    checked = tr.verify(problem, beta={"uls": 3.8, "sls": 1.5}, method=method, seed=0)
    uls = tr.design_values(checked, problem)["uls"]
    assert uls.beta == pytest.approx(stats.norm.isf(checked.pf["uls"]))
    assert uls.beta == pytest.approx(5.8, abs=0.04)
    assert uls.values == pytest.approx({"a": 5.8, "b": 0}, abs=0.3)
    drawn = plots.answer(checked).axes[0].lines[0].get_ydata()
    assert list(drawn) == list(checked.pf.values())


@pytest.mark.parametrize(("label", "cause"), [({"ulss": "1 year"}, "mean 'uls'"), (50, "is text")])
def test_a_slip_in_a_label_is_named(label, cause):
    with pytest.raises(tr.InputError, match=cause):
        tr.design(SIZED, **ASKED, label=label)


def test_a_study_labels_its_target(tmp_path):
    (study := tmp_path / "study.yaml").write_text(
        "problem: {limit_state: 2 - x, inputs: {x: {dist: normal, mean: 0, std: 1}}}\n"
        "method: mc\ntarget: {beta: 1.5, label: 50 years}\n"
    )
    assert "(beta 1.50, 50 years). Met" in cli("run", study).stdout


def test_stored_designs_keep_what_they_have():
    stored = json.loads((STORED / "result.json").read_text())["details"]["answer"]
    design = tr.Design.load(STORED)
    assert (stored["version"], design.values) == (3, {"size": 4})
    assert [other.met for other in design.alternatives][-2:] == [False, True]
    assert "50 years" in " ".join(str(design).split())
    assert tr.Design.load(STORED.parent / "answers_v2" / "design").alternatives == []
