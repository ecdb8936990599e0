"""Results that pass through a spreadsheet and a typist."""

import csv
import json
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from scipy import stats

from tests.support import cli

STUDY = """
problem:
  inputs:
    load: {dist: normal, mean: 2.0e-5, std: 3.0e-6}
    wind: {dist: normal, mean: 1.0e-5, std: 4.0e-6}
  solver: {outputs: [sag]}
  limit_state: 38 - sag
method: {name: eakmcs, target_cov: 0.3}
seed: 0
journal: run.db
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.yaml").write_text(STUDY)


def ask(*overrides):
    """The points with their true results, or the run's result once it wants none."""
    asked = cli("ask", "study.yaml", "--json", *overrides)
    if asked.exit_code != 4:
        assert asked.exit_code in (0, 3), asked.output
        return json.loads(asked.stdout)
    rows = [*csv.DictReader(Path("points.csv").read_text().splitlines())]
    return [row | {"sag": 1e6 * (float(row["load"]) + float(row["wind"]))} for row in rows]


def tell(rows, *flags, columns=("call", "load", "wind", "sag"), file="results.csv"):
    lines = [columns, *([str(row[name]) for name in columns] for row in rows)]
    Path(file).write_text("\n".join(map(",".join, lines)))
    return cli("tell", "study.yaml", file, *flags)


def finished(*overrides, spoil=lambda row: row, **how):
    for _ in range(40):
        if isinstance(rows := ask(*overrides), dict):
            return rows
        told = tell(map(spoil, rows), *overrides, **how)
        assert (told.exit_code, told.stderr) == (0, ""), told.output
        assert "0 matched none" in told.stdout
        assert " 0 points are still wanted" in told.stdout
    pytest.fail("it asks for ever")


@pytest.fixture
def clean():
    result = finished("journal=clean.db")
    Path("points.csv").unlink()
    assert stats.norm.sf(1.6) / 5 < result["pf"] < 5 * stats.norm.sf(1.6)
    return result


def test_a_corrected_value_is_named_and_replaced_only_when_asked(clean):
    rows = ask()
    mistyped = [rows[0] | {"sag": rows[0]["sag"] + 1}, *rows[1:]]
    assert tell(mistyped, file="points.csv").exit_code == 0
    tell(ask())
    refused = tell(rows)
    assert refused.exit_code == 2
    assert all(text in refused.stderr for text in ("1 differ", "call 1: sag was", "--replace"))
    assert tell(rows, "--replace").exit_code == 0
    assert f"{len(rows)} were known" in tell(rows).stdout
    assert finished() == clean
    with closing(sqlite3.connect("run.db")) as db:
        kept = db.execute("SELECT outputs FROM calls WHERE kind = 'replaced'").fetchall()
    assert [memoryview(old).cast("d")[0] for (old,) in kept] == [mistyped[0]["sag"]]


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_a_value_in_other_units_gets_a_warning(factor):
    rows = ask()
    rows[4]["sag"] *= factor
    told = tell(rows)
    assert told.exit_code == 0
    assert "wildly off" in told.stderr
    assert [line.split(":")[0] for line in told.stderr.splitlines()[1:]] == ["  call 5"]
    (again,) = (row for row in ask() if row["call"] == "5")
    assert "call 5: sag was" in tell([again]).stderr


def test_a_whole_file_in_other_units_gets_a_warning():
    tell(ask())
    assert "wildly off" in tell([row | {"sag": row["sag"] * 1000} for row in ask()]).stderr


@pytest.mark.parametrize("form", [".2E", ".2f"])
def test_rounded_inputs_match_by_their_call(form, clean):
    def rounded(row):
        return row | {name: format(float(row[name]), form) for name in ("load", "wind")}

    assert finished(spoil=rounded) == clean


def test_a_file_may_have_only_calls_and_outputs(clean):
    assert finished(columns=("call", "sag")) == clean
    refused = tell([{"call": 9999, "sag": 1}], columns=("call", "sag"))
    assert (refused.exit_code, "cannot be placed" in refused.stderr) == (2, True)


def test_a_call_whose_inputs_are_another_points_is_not_taken_for_it():
    first, second = ask()[:2]
    assert "1 answered" in tell([second | {"call": first["call"]}]).stdout
    assert ask()[0] == first


@pytest.mark.parametrize("setting", ["problem.retries=9", "problem.on_error=skip"])
def test_lost_jobs_are_asked_for_again(setting):
    rows = ask(setting)
    first = rows[0]["sag"]
    for _ in range(2):
        tell([rows[0] | {"sag": "failed"}, *rows[1:]], setting, file="points.csv")
        (again,) = rows = ask(setting)
        assert again["sag"] == pytest.approx(first)
    result = finished(setting)
    assert (result["n_lost"], result["n_errors"], result["pf"] > 0) == (2, 2, True)


def test_scattered_losses_end_the_asking():
    draws = random.Random(0)
    result = finished(
        "method=mc", spoil=lambda row: row | {"sag": "failed"} if draws.random() < 0.1 else row
    )
    assert "look like lost jobs" in result["warnings"][0]


def test_a_collapse_is_told_by_its_word():
    result = finished(
        *("problem.on_error=safe", "method=mc", "max_calls=80"),
        spoil=lambda row: row | {"sag": "Collapse"} if row["sag"] > 38 else row,
    )
    assert (result["pf"] > 0, result["n_collapses"] > 0, result["n_errors"]) == (True, True, 0)


def test_a_method_that_needs_values_explains_that_it_got_labels():
    overrides = "problem.limit_state=sag > 38", "method=akmcs"
    tell(ask(*overrides), *overrides)
    refused = cli("ask", "study.yaml", *overrides)
    assert (refused.exit_code, "gives only labels" in refused.stderr) == (2, True)
