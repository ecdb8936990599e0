"""What a checker looks for in a report before signing it."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import torchrel as tr
from tests.analysis.test_report import FIXTURES, Page
from tests.support import cli, half_space

STUDY = """
problem:
  inputs:
    a: {dist: normal, mean: 0, std: 1}
    b: {dist: normal, mean: 0, std: 1}
  limit_state: {series: {uls: 5.8 - a, sls: 2 - b}}
target: {beta: {uls: 3.8, sls: 1.5}, label: {uls: 50 years}}
seed: 0
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_component_leads_with_its_own_target_and_has_one_beta():
    Path("frame.yaml").write_text(STUDY)
    cli("run", "frame.yaml", "--out", "out")
    text = Page(tr.report("out")).text
    beta = f"{tr.Result.load('out').details['components']['uls']['beta']:.2f}"
    assert float(beta) == pytest.approx(5.8, abs=0.04)
    assert "The target of uls is pf 7.23e-05 (beta 3.80, 50 years). Met" in text
    assert f"{beta} 3.80 met" in text
    assert f"uls: beta {beta}," in text
    assert "Failure probability" not in text
    assert "opposite of the sign in EN 1990" in text


def test_a_design_comes_with_the_size_that_it_rejected():
    text = Page(tr.report(FIXTURES / "design_v3", "page.html")).text
    assert text.index("The design is size = 4") < text.index("The target of uls")
    assert "3.00 3.50 not met" in text.partition("size = 3 uls")[2]


def test_a_stored_study_keeps_its_targets_label():
    run = shutil.copytree(FIXTURES / "result_v2", "run")
    shutil.copy(FIXTURES / "study_v3.json", "run/study.json")
    assert "(beta 3.80, 50 years)" in Page(tr.report(run)).text


def test_what_the_search_may_have_missed_is_said_only_in_the_report_of_a_clean_run():
    result = tr.estimate(half_space(2), "mc", seed=0)
    result = replace(result, details={"search": "It may have missed one."})
    assert "missed one" not in str(result)
    assert "missed one" in Page(tr.report(result)).text
    assert "missed one" not in Page(tr.report(replace(result, warnings=["It is too low."]))).text


def test_a_designs_size_keeps_its_unit():
    Path("rod.yaml").write_text(
        """
        problem:
          inputs: {load: {dist: normal, mean: 0, std: 1}, size: {mean: 1, unit: furlongs}}
          limit_state: size - load
        design: {choices: {size: [1, 2]}, beta: 1.5}
        seed: 0
        """
    )
    done = cli("run", "rod.yaml", "--out", "out")
    assert done.exit_code == 0, done.output
    assert "size furlongs constant 2" in Page(tr.report("out")).text


def test_a_tables_other_columns_reach_the_report():
    Path("inputs.csv").write_text("Name,Distribution,Mean,Std,Source\nx,Normal,0,1,<JCSS> 3.02\n")
    problem = tr.Problem(lambda x: 2 - x, tr.read_inputs("inputs.csv"))
    text = Page(tr.report(tr.estimate(problem, "form"), problem=problem)).text
    assert "CoV Source x" in text
    assert "<JCSS> 3.02" in text
