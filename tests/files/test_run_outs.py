"""Columns that mark run-outs, or count results, are read or asked about, and never dropped."""

import numpy as np
import pytest
from scipy import special, stats

import torchrel as tr
from tests.files.saving import save as save
from tests.inputs.test_from_data import one
from torchrel.inputs.marginals.run_outs import check_ties

pytestmark = pytest.mark.filterwarnings("error")

FIELD = "time,quantity,category\n5,1,F\n13,2,F\n21,1,F\n30,1,F\n36,400,C\n"
LIVES = [212, 305, 388, 431, 502, 577, 750, 750]


def marked(heading, failure, run_out):
    return f"N,{heading}\n" + "".join(f"{n},{run_out if n == 750 else failure}\n" for n in LIVES)


def is_censored_rightly(marginal):
    own = marginal.specimens
    return own.low.tolist() == LIVES and own.high.tolist() == [*LIVES[:6], np.inf, np.inf]


def test_field_returns_against_scipy(save):
    marginal = tr.fit(save(FIELD), "weibull", column="time")
    assert "405 values, 400 of them censored" in str(marginal)
    data = stats.CensoredData([5, 13, 13, 21, 30], right=[36] * 400)
    likeliest = stats.weibull_min(*stats.weibull_min.fit(data, floc=0))
    assert marginal.mean == pytest.approx(likeliest.mean(), rel=1e-3)
    # Given the shape k, the posterior of the rate scale**-k is a gamma, and integrates out.
    k = np.exp(np.linspace(-4, 3, 2000))
    failures = np.array([[5.0], [13], [13], [21], [30]])
    exposure = (failures**k).sum(0) + 400 * 36**k
    weights = special.softmax(4 * np.log(k) + k * np.log(failures).sum() - 5 * np.log(exposure))
    assert marginal.cdf(24) == pytest.approx(1 - weights @ (1 + 24**k / exposure) ** -5, rel=1e-3)
    assert marginal.cdf(24) == pytest.approx(0.00887, rel=1e-2)


@pytest.mark.parametrize(
    "marks",
    [
        ("censored", 0, 1),
        ("run-out", "no", "yes"),
        ("Runout?", "", "x"),
        ("failed", "TRUE", "FALSE"),
        ("did_fail", 1, 0),
        ("event", 1, 0),
        ("Failed [0/1]", 1, 0),
        ("Bruch", "ja", "nein"),
        ("State F or S", "F", "S"),
        ("status", "F", "S"),
        ("State", "Failure", "Suspension"),
        ("remark", "", "run-out"),
        ("sign", "=", ">"),
    ],
    ids=str,
)
def test_plain_marks_are_read(save, marks):
    assert is_censored_rightly(tr.fit(save(marked(*marks)), "normal", column="N"))


@pytest.mark.parametrize(
    "marks",
    [
        ("status", 1, 0),
        ("status", 2, 1),
        ("cens", 0, 1),
        ("result", "failed", "ok"),
        ("remark", "shear", "runout at 750"),
        ("grade", "F", "C"),
        ("censored", 1, "?"),
        ("failed", "VRAI", "FAUX"),
        ("E", 1, 0),
        ("flag", 0, 1),
        ("poznámka", "", "bez lomu"),
    ],
    ids=str,
)
def test_other_marks_are_asked_about(save, marks):
    path = save(marked(*marks))
    with pytest.raises(tr.InputError, match=f"{marks[0]}.*censored=.*count="):
        tr.fit(path, "normal", column="N")
    assert tr.fit(path, "normal", column="N", censored=False).data.tolist() == LIVES


@pytest.mark.parametrize(
    ("heading", "failure", "run_out"), [("status", 1, 0), ("status", 2, 1), ("lom", 1, 0)]
)
def test_the_marks_of_survival_data_are_not_turned_round(save, heading, failure, run_out):
    path = save(marked(heading, failure, run_out))
    with pytest.raises(tr.InputError, match="censored={'status': 0}"):
        tr.fit(path, "normal", column="N", censored=heading)
    spec = f"{{dist: normal, data: table, column: N, censored: {{{heading}: {run_out}}}}}"
    assert is_censored_rightly(one(spec, path.parent))
    with pytest.raises(tr.InputError, match="Unknown mark"):
        tr.fit(path, "normal", column="N", censored={heading: "S"})


def test_a_status_of_1_is_a_run_out_only_where_the_tests_were_stopped(save):
    path = save(marked("status", 0, 1))
    assert is_censored_rightly(tr.fit(path, "normal", column="N", censored="status"))
    mixed = {"N": LIVES, "status": [0, 1, 0, 0, 1, 0, 1, 1]}
    with pytest.raises(tr.InputError, match="not plain"):
        tr.fit(mixed, "normal", column="N", censored="status")


def test_a_count_with_a_unit_and_a_quantity_that_is_a_name(save):
    counted = tr.fit(save("x,Count (pcs)\n1,2\n2,1\n4,1\n"), "normal", column="x")
    assert counted.data.tolist() == [1, 1, 2, 4]
    assert len(tr.fit(save("quantity,x\nfc,1\nfc,2\nfc,4\n"), "normal", column="x").data) == 3


def test_a_lone_n_is_a_mark_and_a_total_is_no_result(save):
    path = save("t,failed,qty\n120,Y,1\n90,Y,1\n150,Y,1\n120,N,1\n170,Y,1\nTotal,,5\n")
    assert tr.fit(path, "normal", column="t").specimens.high.tolist() == [120, 90, 150, np.inf, 170]


def test_readings_below_a_limit_are_not_taken_for_run_outs(save):
    with pytest.raises(tr.InputError, match="censored="):
        tr.fit(save("c,censored\n1,1\n1,1\n3,0\n4,0\n7,0\n"), "lognormal", column="c")


def test_named_columns_in_python_and_in_a_study(save):
    path = save("N,k,stopped\n" + "".join(f"{n},1,0\n" for n in LIVES[:6]) + "750,2,1\n")
    assert is_censored_rightly(tr.fit(path, "normal", column="N", censored="stopped", count="k"))
    keys = "dist: normal, data: table, column: N, count: k, censored:"
    assert is_censored_rightly(one(f"{{{keys} stopped}}", path.parent))
    assert one(f"{{{keys} false}}", path.parent).data.tolist() == LIVES
    with pytest.raises(tr.InputError, match="Did you mean 'stopped'"):
        tr.fit(path, "normal", column="N", censored="stoped")


def test_marks_beside_a_list_or_in_a_mapping():
    marks = [n == 750 for n in LIVES]
    assert is_censored_rightly(tr.fit(LIVES, "normal", censored=marks))
    assert is_censored_rightly(tr.fit({"N": LIVES, "censored": marks}, "normal", column="N"))
    assert is_censored_rightly(one(f"{{dist: normal, data: {LIVES}, censored: {marks}}}"))


@pytest.mark.parametrize(
    "text",
    [
        "x,n\n1,4\n2,9\n4,2\n",
        "x,n_units\n1,1\n2,2\n4,40\n",
        "year,x,count\n1990,1,365\n1991,2,360\n1992,4,366\n",
        "count,x\n1,1\n2,2\n3,4\n",
        "x,count\n1,3\n2,1.000\n4,2\n",
    ],
)
def test_a_column_that_may_count_is_asked_about(save, text):
    with pytest.raises(tr.InputError, match="count="):
        tr.fit(save(text), "normal", column="x")
    assert tr.fit(save(text), "normal", column="x", count=False).data.tolist() == [1, 2, 4]


@pytest.mark.parametrize("lives", [[*LIVES, 750], [81_234, 290_551, 1_403_007, 1e7, 1e7]])
def test_unmarked_run_outs_are_asked_about(lives):
    with pytest.raises(tr.InputError, match="tie at the largest.*censored="):
        tr.fit(lives, "weibull")
    assert tr.fit(lives, "normal", censored=False).data.tolist() == lives


def test_a_pair_at_the_top_that_is_no_round_number_is_a_pair_of_results():
    knots = np.array([41, 48, 52, 45, 57, 57])
    assert len(tr.fit((0.5144 * knots).round(2), "gumbel").data) == 6


def test_rounding_is_seldom_taken_for_run_outs():
    random = np.random.default_rng(0)
    asked = 0
    for _ in range(2000):
        step = random.choice([0.1, 0.5, 1, 2])
        try:
            check_ties(step * np.rint(random.normal(30, 3, random.integers(4, 100)) / step))
        except tr.InputError:
            asked += 1
    assert asked <= 5
