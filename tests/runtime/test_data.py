"""Tables of earlier runs that are spoilt, stale or very long."""

import math

import numpy as np
import pytest

import torchrel as tr
from tests.runtime.rod import INPUTS, PF, Flaky, rod
from tests.support import assert_covers, cli
from torchrel.errors import Collapse


def runs(n=100, factor=1.0):
    R, S = np.random.default_rng(0).normal([[400], [200]], 30, (2, n))
    return {"R": R, "S": S, "g": R - factor * S}


def inherited(problem, data, **options):
    class Reads(tr.Estimator):
        def forward(self, run):
            seen.extend(run.earlier())
            yield tr.Estimate(0.1, converged=True)

    seen = []
    return tr.estimate(problem, Reads(), data=data, **options), *seen


def test_blank_rows_are_left_out_and_counted(tmp_path):
    rows = [[*map(str, row)] for row in zip(*runs().values(), strict=True)]
    rows[3][2] = rows[40][2] = rows[41][0] = ""
    rows[70][2] = "failed"
    (tmp_path / "runs.csv").write_text("\n".join(map(",".join, [["R", "S", "g"], *rows])))
    result = tr.estimate(rod(Flaky(rate=0)), seed=0, data=tmp_path / "runs.csv")
    assert_covers(result, PF)
    assert (result.n_calls <= 250, result.warnings) == (True, [])
    assert "96 of the 100 earlier runs were used. Left out: 4 blank" in str(result)


def test_a_table_of_another_model_gets_a_warning_and_costs_little():
    result = tr.estimate(rod(model := Flaky(rate=0)), seed=0, data=runs(factor=1.2))
    assert_covers(result, PF)
    assert result.n_calls == model.calls <= 250
    assert "disagrees with the solver, so it was not used" in result.warnings[0]


@pytest.mark.parametrize("stale", [slice(50), slice(70, None)])
def test_a_table_that_is_stale_in_part_is_not_used(stale):
    data = runs()
    data["g"][stale] = runs(factor=1.05)["g"][stale]
    result, u, _ = inherited(rod(Flaky(rate=0)), data)
    assert (len(u), len(result.warnings)) == (0, 1)


def test_only_mistyped_rows_are_left_out():
    data = runs()
    data["g"][[20, 60]] *= [-1, 1000]
    result, u, outputs = inherited(rod(Flaky(rate=0)), data)
    assert len(u) == 98
    assert outputs[:, 0].numpy() == pytest.approx(np.delete(data["g"], [20, 60]))
    assert "out of line" in result.warnings[0]


def test_rounding_and_a_lost_job_are_no_disagreement():
    data = {name: np.round(values, 0) for name, values in runs().items()}
    result, u, _ = inherited(rod(Flaky(1, rate=0.3)), data)
    assert (len(u), result.warnings, result.n_errors > 0) == (100, [], True)


def test_a_long_table_is_thinned_to_the_rows_that_tell_most():
    data = runs(100_000)
    result, _, outputs = inherited(rod(Flaky(rate=0)), data)
    assert len(outputs) == 2000
    assert set(np.sort(data["g"])[:1000]) < set(outputs[:, 0].tolist())
    assert outputs.max() > np.quantile(data["g"], 0.99)
    assert result.n_calls <= 5


@pytest.mark.parametrize("names", [("yielding", "slip"), ("yielding",)])
def test_the_export_of_named_margins_is_read(names, tmp_path):
    def model(R, S):
        if S > 240:
            raise Collapse
        return dict(zip(names, (R - S, 300 - S), strict=False))

    problem, table = tr.Problem(model, INPUTS, call="scalar"), tmp_path / "calls.csv"
    first = tr.estimate(problem, "mc", seed=0, max_calls=60, journal=tmp_path / "run.db")
    assert cli("export", tmp_path / "run.db", "--out", table).exit_code == 0
    result, _, outputs = inherited(problem, table)
    assert (outputs.shape, result.warnings) == ((60, len(names)), [])
    margins = outputs.amin(1).nan_to_num(-math.inf, neginf=-math.inf)
    assert first.n_collapses > 0
    assert margins.tolist() == first.evaluations.g.tolist()


def test_a_table_with_no_outputs_is_refused_before_any_call():
    data = runs()
    data["margin"] = data.pop("g")
    with pytest.raises(tr.InputError, match="needs a column g"):
        tr.estimate(rod(model := Flaky()), data=data)
    assert model.calls == 0
