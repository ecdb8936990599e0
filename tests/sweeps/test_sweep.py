import csv
import json
import math
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from scipy import stats

import torchrel as tr
from tests.support import cli
from torchrel.analysis.sweep_table import SweepTable
from torchrel.study import config
from torchrel.sweeps import grid

ROOT = Path(__file__).parents[2]
TIMES = ("cpu_seconds", "wall_seconds")
BENCHMARKS = """
problems: [{benchmark: quartic}, {benchmark: four_branch}]
methods: [{name: mc, target_cov: 0.2}, {name: subset, level_size: 200}]
seeds: 3
"""
LOADS = """
problem:
  inputs: {R: {dist: normal, mean: 3, std: 1}, load: 1}
  limit_state: {python: "model.py:margin"}
method: {name: mc, target_cov: 0.1}
grid:
  problem.inputs.load: 1..2 by 0.5
seeds: 4
"""
MODEL = """
import os, pathlib, time

def margin(R, load):
    here = pathlib.Path(__file__).parent
    with open(here / "calls", "a") as log:
        print(len(R), file=log)
    if load[0] == 7:
        raise OSError("no licence")
    if load[0] == 8:
        os._exit(1)
    while (here / "hang").exists() and len(list(here.glob("killed/runs/*.json"))) >= 6:
        time.sleep(0.05)
    return R - load
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in {"marks.yaml": BENCHMARKS, "loads.yaml": LOADS, "model.py": MODEL}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)


def rows(out, name="table.csv"):
    with open(Path(out, name), newline="") as file:
        return [{k: v for k, v in row.items() if k not in TIMES} for row in csv.DictReader(file)]


def calls():
    return Path("calls").read_text()


def test_the_table_holds_the_scores_of_the_same_runs_made_by_hand():
    done = cli("sweep", "marks.yaml")
    assert done.exit_code == 0
    assert all(word in done.stdout for word in ("NRMSE", "silent misses", "mc target_cov=0.2"))
    scores = []
    for name, row in zip(("quartic", "four_branch"), rows("runs/marks")[::2], strict=True):
        mark = tr.benchmarks.get(name)
        results = [tr.estimate(mark.problem, "mc", target_cov=0.2, seed=s) for s in range(3)]
        scores.append(tr.benchmarks.score(results, mark.reference))
        assert {key: float(row[key]) for key in vars(scores[-1])} == vars(scores[-1])
    pooled = rows("runs/marks", "pooled.csv")[0]
    assert float(pooled["work"]) == pytest.approx(stats.gmean([s.work for s in scores]))
    assert float(pooled["coverage"]) == pytest.approx(sum(s.coverage for s in scores) / 2)
    assert (pooled["cases"], pooled["runs"]) == ("2", "6")


def test_pf_against_a_load_and_only_new_runs_are_made():
    done = cli("sweep", "loads.yaml")
    assert "beta" in done.stdout
    assert [row["problem.inputs.load"] for row in rows("runs/loads")] == ["1.0", "1.5", "2.0"]
    for row in rows("runs/loads"):
        truth = stats.norm.sf(3 - float(row["problem.inputs.load"]))
        assert float(row["mean_pf"]) == pytest.approx(truth, rel=4 * 0.1 / math.sqrt(4))
    before = calls()
    cli("sweep", "loads.yaml", "seeds=1..2", "grid.problem.inputs.load=[2.0]", "method.name=mc")
    assert (calls(), len(rows("runs/loads"))) == (before, 1)
    Path("model.py").write_text(MODEL.replace("R - load", "R - load - 100"))
    cli("sweep", "loads.yaml", "seeds=1")
    assert float(rows("runs/loads")[0]["mean_pf"]) == 1


def test_a_record_holds_the_resolved_config_and_a_damaged_one_is_run_again():
    arguments = "sweep", "marks.yaml", "problems=[{benchmark: quartic}]", "methods=[subset]"
    cli(*arguments, "seeds=[5]")
    (path,) = Path("runs/marks/runs").iterdir()
    record, table = json.loads(path.read_text()), rows("runs/marks")
    assert record["config"]["seed"] == 5
    assert record["config"]["method"]["level_size"] == tr.SubsetSimulation().level_size
    assert record["versions"]["torchrel"] == tr.__version__
    path.write_text("{")
    cli(*arguments, "seed=5", "seeds=1", "save_results=true")
    assert rows("runs/marks") == table
    assert tr.Result.load(path.with_suffix("")).pf == record["result"]["pf"]


def test_a_sweep_killed_halfway_resumes_to_the_same_table():
    cli("sweep", "loads.yaml", "--out", "whole")
    Path("hang").touch()
    line = [sys.executable, "-m", "torchrel", "sweep", str(Path("loads.yaml")), "--out", "killed"]
    with subprocess.Popen(line) as process:
        while process.poll() is None and len(list(Path().glob("killed/runs/*.json"))) < 6:
            time.sleep(0.05)
        process.kill()
    Path("hang").unlink()
    kept = {path: path.read_bytes() for path in Path().glob("killed/runs/*.json")}
    assert (len(kept), Path("killed/table.csv").exists()) == (6, False)
    assert cli("sweep", "loads.yaml", "--out", "killed").exit_code == 0
    assert rows("killed") == rows("whole")
    assert all(path.read_bytes() == content for path, content in kept.items())


def test_ctrl_c_stores_no_partial_result_and_a_journal_keeps_its_calls():
    stop = "    if len(R) > 200 and (here / 'stop').exists():\n        raise KeyboardInterrupt\n"
    Path("model.py").write_text(MODEL.replace("    with open", stop + "    with open"))
    arguments = "sweep", "loads.yaml", "seeds=1", "grid.problem.inputs.load=[1]", "journal=true"
    Path("stop").touch()
    done = cli(*arguments)
    assert (done.exit_code, list(Path().glob("runs/loads/runs/*.json"))) == (130, [])
    assert calls()
    Path("stop").unlink()
    cli(*arguments)
    repeated = 3  # the journal tests every Python function
    assert sum(map(int, calls().split())) == float(rows("runs/loads")[0]["mean_calls"]) + repeated


def test_a_resumed_sweep_leaves_no_aborted_board_and_keeps_the_finished_ones():
    def boards():
        return sorted(folder.name for folder in Path("board").glob("*/*"))

    stop = "    if (here / 'stop').exists():\n        raise KeyboardInterrupt\n"
    Path("model.py").write_text(MODEL.replace("    with open", stop + "    with open"))
    arguments = "sweep", "loads.yaml", "grid.problem.inputs.load=[1]", "--tensorboard", "board"
    cli(*arguments, "seeds=1")
    Path("stop").touch()
    assert cli(*arguments, "seeds=2").exit_code == 130
    assert boards() == ["mc_seed_0", "mc_seed_1"]
    Path("stop").unlink()
    cli(*arguments, "seeds=2")
    assert boards() == ["mc_seed_0", "mc_seed_1"]
    assert len(list(Path("board").glob("*/*/events*"))) == 2
    cli(*arguments, "seeds=[1]", "--out", "another")
    assert boards() == ["mc_seed_0", "mc_seed_1", "mc_seed_1_run_2"]


def test_a_reference_of_ones_own_scores_the_stored_runs():
    arguments = "sweep", "loads.yaml", "grid.problem.inputs.load=[1]"
    cli(*arguments)
    before, truth = calls(), stats.norm.sf(2)
    assert cli(*arguments, f"problem.reference={truth}").exit_code == 0
    (row,), (pooled,) = rows("runs/loads"), rows("runs/loads", "pooled.csv")
    pfs = [json.loads(f.read_text())["result"]["pf"] for f in Path("runs/loads/runs").iterdir()]
    nrmse = stats.pmean([abs(pf / truth - 1) for pf in pfs], 2)
    assert [float(row["nrmse"]), float(pooled["nrmse"])] == pytest.approx([nrmse] * 2)
    assert calls() == before


def test_an_own_part_is_compared_and_run_again_when_it_is_edited():
    for folder, name in (("configs", "own_density.yaml"), ("experiments", "own_density.py")):
        Path(folder).mkdir()
        shutil.copy(ROOT / folder / name, folder)
    arguments = "sweep", "configs/own_density.yaml", "seeds=1", "grid.method.target_cov=[0.2]"
    arguments += ("problems=[{benchmark: parabola}]", "grid.method.max_fits=[1]")
    assert cli(*arguments).exit_code == 0
    table = rows("runs/own_density")
    assert [row["within_factor_2"] for row in table] == ["1.0"] * 2
    assert table[1]["method"] == "nis density=../experiments/own_density.py:Student df=10"
    with open("experiments/own_density.py", "a") as file:
        file.write("# edited\n")
    cli(*arguments)
    assert len(list(Path("runs/own_density/runs").iterdir())) == 2 + 1


def test_a_failing_run_does_not_stop_the_rest():
    done = cli("sweep", "loads.yaml", "grid.problem.inputs.load=[7, 1]", "seeds=2")
    assert (done.exit_code, "no licence" in done.stdout) == (1, True)
    assert [(row["runs"], row["failed"]) for row in rows("runs/loads")] == [("0", "2"), ("2", "0")]


def test_a_run_that_kills_its_worker_fails_alone():
    done = cli("sweep", "loads.yaml", "grid.problem.inputs.load=[8, 1]", "seeds=1", "workers=2")
    assert (done.exit_code, "process died" in done.stdout) == (1, True)
    assert [(row["runs"], row["failed"]) for row in rows("runs/loads")] == [("0", "1"), ("1", "0")]


def test_workers_and_dask_give_the_same_table():
    cli("sweep", "loads.yaml", "--out", "alone")
    assert cli("sweep", "loads.yaml", "workers=2").exit_code == 0
    assert rows("runs/loads") == rows("alone")
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster:
        cli("sweep", "loads.yaml", f"scheduler={cluster.scheduler_address}", "--out", "dask")
    assert rows("dask") == rows("alone")


def test_a_lost_scheduler_says_how_to_resume():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **local) as cluster:

        def close_once_busy():
            deadline = time.monotonic() + 60
            while not cluster.scheduler.tasks and time.monotonic() < deadline:
                time.sleep(0.05)
            cluster.close()

        (closing := threading.Thread(target=close_once_busy)).start()
        done = cli("sweep", "loads.yaml", f"scheduler={cluster.scheduler_address}")
        closing.join()
    assert done.exit_code == 2
    assert "goes on from where it stopped" in " ".join(done.stderr.split())
    assert cli("sweep", "loads.yaml", "seeds=1").exit_code == 0


def test_several_files_and_studies_by_path():
    Path("inner").mkdir()
    shutil.move("model.py", "inner")
    Path("inner/=beam.yaml").write_text(LOADS.partition("grid:")[0])
    Path("outer.yaml").write_text("studies: [inner/=beam.yaml]")
    assert cli("sweep", "outer.yaml", "marks.yaml", "seeds=1", "--out", "all").exit_code == 0
    assert [row["problem"] for row in rows("all/outer")] == ["'=beam"]
    assert len(rows("all/marks")) == 4


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("grid.method.target_cv=[0.1]", "Did you mean 'target_cov'"),
        ("grid.problem.inputs.r.mean=[1, 2]", "Did you mean 'R'"),
        ("grid.problem.inputs.R.std=[1, -1]", "problem.inputs.R.std=-1"),
        ("grid.problem.threshold=3", "needs a list of values, or a range"),
        ("grid.problem.threshold=3..1", "Change its step"),
        ("grid.seed=[1]", "under `seeds`"),
        ("seeds=0", "at least 1"),
        ("worker=2", "Did you mean 'workers'"),
        ("problem=null", "nothing to run"),
    ],
)
def test_bad_input_is_refused_before_any_call(override, message):
    done = cli("sweep", "loads.yaml", override)
    assert (done.exit_code, message in done.stderr, Path("calls").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0..199", list(range(200))),
        ("0.1..0.3 by 0.1", [0.1, 0.2, 0.3]),
        ("1e3..-1e3 by -1e3", [1000, 0, -1000]),
    ],
)
def test_ranges(text, values):
    sweep = grid.SweepSettings(problem={}, grid={"problem.seed": text})
    assert [case.study["problem"]["seed"] for case in grid.cases(sweep, Path())] == values


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/papers/*.yaml")), ids=lambda p: p.stem)
def test_the_papers_sweeps_expand(path):
    sweep = config.checked(grid.SweepSettings, config.read(path), path.name)
    assert grid.cases(sweep, path)


def test_a_later_format_is_refused():
    Path("sweep.json").write_text('{"format": "torchrel sweep", "version": 99}')
    with pytest.raises(tr.InputError, match="Upgrade"):
        SweepTable.load(Path())


def test_a_long_label_is_a_footnote_on_screen_and_whole_in_the_table(tmp_path):
    method = "subset level_size=200 level_probability=0.2 max_levels=10"
    (tmp_path / "long.yaml").write_text(
        BENCHMARKS.replace("200}", "200, level_probability: 0.2, max_levels: 10}")
    )
    out = tmp_path / "long"
    shown = cli("sweep", str(tmp_path / "long.yaml"), "seeds=1", "--out", str(out)).stdout
    assert (shown.count("subset [1]"), shown.count(method)) == (3, 1)
    assert (out / "table.csv").read_text().count(method) == 2


def test_the_runs_that_an_earlier_release_stored_are_not_made_again():
    shutil.copytree(ROOT / "tests" / "fixtures" / "sweep_runs", "old/runs")
    stored = {path: path.read_bytes() for path in Path("old/runs").iterdir()}
    assert cli("sweep", "old/runs/sweep.yaml", "--out", "old").exit_code == 0
    assert {path: path.read_bytes() for path in Path("old/runs").iterdir()} == stored
    assert [row["runs"] for row in rows("old")] == ["1"] * 4
