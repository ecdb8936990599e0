"""A Process, a Choice and a Seed through commands, journals, ask and tell, and the report."""

import csv
import io
import json
import math

import pytest

import torchrel as tr
from tests.support import cli, tensor
from torchrel.runtime.data import read_data
from torchrel.runtime.journal.export import export

INPUTS = """
problem:
  inputs:
    ground: {dist: process, spectrum: {name: white, intensity: 0.1}, duration: 0.3, step: 0.1}
    record: {dist: choice, items: [El Centro, mean, none, "007"]}
    seed: {dist: seed}
"""
ITEMS = ["El Centro", "mean", "none", "007"]
SOLVER = """
import json, sys
history = [float(line) for line in open(sys.argv[1])]
given = json.load(open("inputs.json"))
assert [history, sys.argv[2], int(sys.argv[3])] == [given[k] for k in ("ground", "record", "seed")]
print(history[2] + len(sys.argv[2]))
"""


def study(folder, rest):
    (folder / "study.yaml").write_text(INPUTS + rest)
    return folder / "study.yaml"


def test_a_command_gets_a_file_a_text_and_an_integer(tmp_path):
    (tmp_path / "solve.py").write_text(SOLVER)
    command = '[python, -S, solve.py, "{{ground:file}}", "{{record}}", "{{seed}}"]'
    output = cli("check", study(tmp_path, f"  limit_state: {{command: {command}}}\n")).output
    assert "ground.txt mean " in output
    assert "overall: 4, safe" in output


def test_a_history_is_not_taken_for_the_answer():
    inputs = {"load": tr.Vector(tr.Normal(mean=0, std=1), 3)}
    with pytest.raises(tr.InputError, match="another file"):
        tr.Problem(tr.Command(["solve", "{{load:file}}"], output="load.txt"), inputs)
    problem = tr.Problem(tr.Command(["python", "-S", "-c", ""], output="load.txt"), inputs)
    with pytest.raises(Exception, match="wrote no load.txt"):
        problem.invoke(tensor([[1, 2, 3]]))


def test_a_formula_cannot_compute_with_a_name(tmp_path):
    assert "choice among names" in cli("run", study(tmp_path, "  limit_state: 2 - record\n")).output


def test_ask_and_tell_give_what_a_direct_run_does(tmp_path):
    def response(ground, record, seed):
        return ground[2] + ITEMS.index(record) + seed % 3

    rest = "  solver: {outputs: [y]}\n  limit_state: 4 - y\nmethod: mc\nmax_calls: 60\nseed: 0\n"
    path, points = study(tmp_path, rest + "journal: j.db\n"), tmp_path / "points.csv"
    while (asked := cli("ask", path, "--points", points, "--json")).exit_code == 4:
        rows = list(csv.DictReader(io.StringIO(points.read_text())))
        for row in rows:
            row["y"] = response({2: float(row["ground[2]"])}, row["record"], int(row["seed"]))
            row["record"] = row["record"].replace("007", "7")  # as a spreadsheet would
        points.write_text(
            "\n".join(",".join(map(str, r)) for r in [rows[0], *map(dict.values, rows)])
        )
        assert "0 matched none" in cli("tell", path, points).output
    inputs = {
        "ground": tr.Process(lambda w: 0.1 * (w <= 10 * math.pi), [0, 0.1, 0.2, 0.3]),
        "record": tr.Choice(ITEMS),
        "seed": tr.Seed(),
    }
    problem = tr.Problem(lambda **given: 4 - response(**given), inputs, call="scalar")
    direct = tr.estimate(problem, "mc", max_calls=60, seed=0)
    assert 0 < json.loads(asked.stdout)["pf"] == direct.pf


def test_a_journal_knows_its_items_and_exports_them(tmp_path):
    def problem(items):
        inputs = {"record": tr.Choice(items), "seed": tr.Seed()}
        return tr.Problem(lambda record, seed: len(record) - seed % 5, inputs, call="scalar")

    run = {"method": "mc", "max_calls": 40, "seed": 0, "journal": tmp_path / "j.db"}
    first = tr.estimate(problem(ITEMS), **run)
    assert tr.estimate(problem(ITEMS), **run).pf == first.pf
    with pytest.raises(tr.InputError, match="items of record"):
        tr.estimate(problem(ITEMS[::-1]), **run)

    with (path := tmp_path / "runs.csv").open("w", newline="") as stream:
        export(run["journal"], stream)
    rows = list(csv.DictReader(io.StringIO(path.read_text())))
    assert all(float(row["g"]) == len(row["record"]) - int(row["seed"]) % 5 for row in rows)
    expected = [[ITEMS.index(row["record"]), int(row["seed"])] for row in rows]
    for data in (path, {name: [row[name] for row in rows] for name in rows[0]}):
        assert read_data(problem(ITEMS), data).table.tolist() == expected
    path.write_text("record,seed,g\nKobe,1,0.5\n")
    with pytest.raises(tr.InputError, match="A2.*Unknown item 'Kobe'"):
        read_data(problem(ITEMS), path)


def test_a_saved_run_reports_its_history_and_its_items(tmp_path):
    (tmp_path / "model.py").write_text(
        "def margin(ground, record, seed):\n    return 5 - ground[:, 2] - 2 * (record == 0)\n"
    )
    rest = '  limit_state: {python: "model.py:margin"}\nmethod: mc\nmax_calls: 5000\nseed: 0\n'
    cli("run", study(tmp_path, rest), "--out", tmp_path / "out")
    page = tr.report(tmp_path / "out").read_text()
    assert "The likeliest failing history of ground" in page
    assert "record = <b>El Centro</b>" in page
    assert "record</th><th>share of failures" in page
