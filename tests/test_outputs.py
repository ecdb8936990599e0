"""No output replaces an input or a journal, and what an output does replace is kept."""

import json
from pathlib import Path

import pytest

import torchrel as tr
from tests.support import cli, half_space

STUDY = """
problem:
  inputs: variables.csv
  limit_state: {python: "model.py:margin"}
method: {name: mc, target_cov: 0.5}
seed: 0
journal: run.db
"""
SWEEP = "problems: [{benchmark: quartic}]\nmethods: [mc]\nmax_calls: 100\nseeds: 1\n"
INPUTS = ["study.yaml", "variables.csv", "model.py", "run.db", "notes.html"]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.yaml").write_text(STUDY)
    Path("sweep.yaml").write_text(SWEEP)
    Path("variables.csv").write_text("name,dist,mean,std\nx,normal,0,1\n")
    Path("model.py").write_text("def margin(x):\n    return 1 - x\n")
    Path("notes.html").write_text("<!doctype html><p>Mine")


def contents(folder="."):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.parametrize("target", INPUTS)
@pytest.mark.parametrize(
    "line", ["export run.db --out", "report out --out", "ask study.yaml seed=1 --points"]
)
def test_no_file_is_written_over_an_input(line, target):
    assert cli("run", "study.yaml", "--out", "out").exit_code == 0
    before, calls = contents(), cli("export", "run.db").stdout
    done = cli(*line.split(), target)
    assert done.exit_code == 2
    assert target in done.stderr
    assert cli("export", "run.db").stdout == calls
    assert contents() | {"run.db": b""} == before | {"run.db": b""}


def test_a_link_to_a_journal_is_that_journal():
    cli("run", "study.yaml")
    Path("calls.csv").symlink_to("run.db")
    assert cli("export", "run.db", "--out", "calls.csv").exit_code == 2


def test_an_export_may_be_made_again_and_keeps_a_table_that_it_would_shorten():
    cli("run", "study.yaml")
    for seed in (1, 2):
        assert cli("export", "run.db", "--out", "calls.csv").exit_code == 0
        cli("run", "study.yaml", f"seed={seed}")
    assert not Path("replaced").exists()
    longer = Path("calls.csv").read_text()
    cli("run", "study.yaml", "journal=other.db")
    assert cli("export", "other.db", "--out", "calls.csv").exit_code == 0
    assert Path("replaced/1/calls.csv").read_text() == longer != Path("calls.csv").read_text()


def test_a_run_is_replaced_as_a_whole_and_kept_while_the_users_files_stay():
    cli("run", "study.yaml", "--out", ".")
    tr.report(".")
    before = contents()
    new = tr.estimate(half_space(), "mc", max_calls=5, seed=0)
    new.save(".")
    run = {"result.json", "arrays.npz", "study.json", "report.html"}
    assert contents("replaced/1") == {name: before[name] for name in run}
    assert contents().keys() == before.keys() - {"study.json", "report.html"}
    assert all(contents()[name] == before[name] for name in INPUTS)
    assert tr.Result.load(".").n_calls == 5
    assert tr.Result.load("replaced/1").status == "converged"


def test_a_script_can_run_again_and_again_and_lose_nothing():
    answers = [tr.verify(half_space(1), pf=0.5, method="mc", seed=seed) for seed in (0, 1, 2)]
    for answer in [*answers, answers[-1]]:
        answer.save("out")
    folders = [*sorted(Path("out/replaced").iterdir()), "out"]
    assert [tr.Verification.load(folder).result.seed for folder in folders] == [0, 1, 2]


def test_a_save_that_fails_leaves_the_last_run_alone(monkeypatch):
    cli("run", "study.yaml", "--out", "out")
    before = contents("out")

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("torchrel.analysis.provenance.write_document", full_disk)
    done = cli("run", "study.yaml", "seed=1", "--out", "out")
    assert (done.exit_code, "pf" in done.stdout) == (2, True)
    assert contents("out") == before
    assert len(list(Path("out").iterdir())) == len(before)


@pytest.mark.parametrize("name", ["study.json", "result.json", "arrays.npz"])
def test_a_file_of_the_users_with_an_outputs_name_is_refused_before_any_call(name):
    Path(name).write_text(mine := json.dumps({"problem": {"benchmark": "quartic"}}))
    done = cli("run", "study.yaml", "--out", ".")
    assert (done.exit_code, name in done.stderr) == (2, True)
    assert Path(name).read_text() == mine
    assert not Path("run.db").exists()


def test_a_sweep_does_not_replace_a_table_of_inputs():
    Path("variables.csv").rename("table.csv")
    assert cli("sweep", "sweep.yaml", "--out", ".").exit_code == 2
    assert Path("table.csv").read_text().startswith("name")


def test_a_sweep_and_a_run_each_replace_the_other_with_its_report():
    assert cli("sweep", "sweep.yaml", "--out", "out").exit_code == 0
    tr.report("out")
    first = contents("out")
    assert cli("sweep", "sweep.yaml", "seeds=2", "--out", "out").exit_code == 0
    assert contents("out/replaced/1") == first
    assert "report.html" not in contents("out")
    cli("run", "study.yaml", "--out", "out")
    assert contents("out").keys() == {"result.json", "arrays.npz", "study.json"}
    assert "variables" in tr.report("out").read_text()


def test_a_script_saves_over_any_file_and_keeps_it():
    Path("result.json").write_text("mine")
    tr.estimate(half_space(), "mc", max_calls=5, seed=0).save(".")
    assert Path("replaced/1/result.json").read_text() == "mine"
    assert tr.Result.load(".").n_calls == 5


def test_a_column_that_the_user_added_to_the_points_is_kept():
    cli("ask", "study.yaml", "max_calls=3")
    heading, *rows = Path("points.csv").read_text().splitlines()
    noted = "\n".join([f"{heading},job", *(f"{row},4711" for row in rows)])
    Path("points.csv").write_text(noted)
    for _ in range(2):
        assert cli("ask", "study.yaml", "max_calls=3").exit_code == 4
    assert [path.read_text() for path in Path("replaced").glob("*/*")] == [noted]
