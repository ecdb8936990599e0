"""Tables as hazard programs, solvers and editors write them."""

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from tests.files.saving import save as save
from tests.inputs.test_from_data import one
from tests.support import cli
from torchrel.files.columns import read_columns
from torchrel.runtime.data import read_data
from torchrel.study.config import read

pytestmark = pytest.mark.filterwarnings("error")

PGA = [0.01, 0.02, 0.5, 1]
SITES = "lon,lat,poe-0.1,poe-0.4\n0,0,0.455,0.0575\n"


def test_a_hazard_curve_that_starts_level():
    exceedance = [3e-3, 3e-3, 1e-3, 1e-4]
    hazard = tr.Tabulated(PGA, exceedance)
    between = [3e-3, 3e-3, 3e-3, 3e-6**0.5, 1e-3, 1e-4]
    assert 1 - hazard.cdf([0.01, 0.015, 0.02, 0.26, 0.5, 1]) == pytest.approx(between)
    assert hazard.ppf([0.5, 1 - 3e-6**0.5]) == pytest.approx(
        [0.01 * np.log(0.5) / np.log(3e-3), 0.26]
    )


def test_a_slight_rise_is_flattened():
    with pytest.warns(UserWarning, match="at 0.02.*flattened"):
        hazard = tr.Tabulated(PGA, [3e-3, 3.0001e-3, 1e-3, 1e-4])
    assert "flattened" in str(hazard)
    assert 1 - hazard.cdf([0.02, 0.5]) == pytest.approx([3e-3, 1e-3])


@pytest.mark.parametrize(
    "text",
    [
        SITES,
        "#,,,\"investigation_time=50.0, imt='PGA'\"\n" + SITES,
        SITES.replace(",", ";").replace(".", ","),
        "0.1,0.455\n0.4,0.0575\n",
        "Site 7\n0,1;0,455\n0,4;0,0575\n",
        "# site 7\n  1.0E-01   4.55E-01\n  4.0E-01   5.75E-02\n",
        "# pga AEP(%)\n0.1 45.5\n0.4 5.75\n",
        "pga,AEP (percent)\n0.1,45.5\n0.4,5.75\n",
        *(
            f"pga,AEP {scale}\n0.1,455\n0.4,57.5\n"
            for scale in ("(x10-3)", "x 10^-3", "(per 1000)", "(1/1000)", "(E-3)", "(x0.001)")
        ),
        "pga,AEP [10⁻³ yr⁻¹]\n0.1,455\n0.4,57.5\n",
        "pga,AEP\ng,per mille\n0.1,455\n0.4,57.5\n",
    ],
)
def test_a_hazard_curve_however_it_is_laid_out(save, text):
    assert 1 - tr.Tabulated(save(text)).cdf([0.1, 0.4]) == pytest.approx([0.455, 0.0575])


def test_several_sites_need_a_choice(save):
    path = save(SITES + "1,0,0.3,0.02\n")
    with pytest.raises(tr.InputError, match="2 sites.*site"):
        tr.Tabulated(path)
    hazard = one("{dist: tabulated, data: table, site: 2}", path.parent)
    assert 1 - hazard.cdf(0.4) == pytest.approx(0.02)


def test_bare_columns_that_may_be_either_way_round(save):
    with pytest.raises(tr.InputError, match="Either column"):
        tr.Tabulated(save("0.455,0.1\n0.0575,0.4\n"))


@pytest.mark.parametrize(
    "text",
    [
        "x g\n1.5 -2\n3 4\n",
        '"x" "g"\n"1" 1.5 -2\n"2" 3 4\n',
        "# x g\n 1.50000D+00  -2.00000D+00\n 3.00000D+00 \t 4.00000D+00 \n",
        "load case   x (m)   g\nwind north  1.5     -2\nsnow        3       4\n",
    ],
)
def test_columns_set_apart_by_spaces(save, text):
    assert read_columns(save(text), ["x", "g"]) == {"x": [1.5, 3], "g": [-2, 4]}


def test_a_blank_among_spaces_is_refused(save):
    with pytest.raises(tr.InputError, match="A3.*spaces"):
        read_columns(save("x  y  g\n1  2  3\n4     6\n"), ["x", "g"])


def test_dakotas_table_as_earlier_runs(save):
    x = np.linspace(-4, 5, 30)
    rows = "".join(f"{i + 1:<8} NO_ID {v:14.10g} {3 - v:14.10g} \n" for i, v in enumerate(x))
    path = save("%eval_id interface              x              g \n" + rows)
    problem = tr.Problem(lambda x: 3 - x, {"x": tr.Normal(mean=0, std=1)})
    runs = read_data(problem, path)
    assert runs.table[:, 0].tolist() == pytest.approx(x)
    assert runs.solved.values[:, 0].tolist() == pytest.approx(3 - x)


def test_a_row_longer_than_the_csv_modules_limit(save):
    names = [f"load[{i}]" for i in range(15_000)]
    path = save(",".join(names) + "\n" + ",".join(["0.25"] * len(names)))
    assert read_columns(path, ["load"]) == {name: [0.25] for name in names}


@pytest.mark.parametrize(
    "text",
    [
        "fc\n31.2\n28.4\n35.1\n",
        "31.2\n28.4\n35.1\n",
        '"","x"\n"1",31.2\n"2",28.4\n"3",35.1\n',
        ",fc\n0,31.2\n1,28.4\n2,35.1\n",
        "Cube strength\n31,2\n28,4\n35,1\n",
        "Site 7\n\nfc (x10^3)\nkPa\n0.0312\n0.0284\n0.0351\n",
    ],
)
def test_a_single_column_needs_no_name(save, text):
    expected = stats.t(2, 31.5667, np.std([31.2, 28.4, 35.1], ddof=1) * (4 / 3) ** 0.5)
    assert tr.fit(save(text), "normal").ppf(0.05) == pytest.approx(expected.ppf(0.05), rel=1e-4)


@pytest.mark.parametrize("cell", ["about 31", "#DIV/0!", "run-out", "31 MPa"])
def test_a_spoilt_first_result_is_no_heading(save, cell):
    with pytest.raises(tr.InputError, match="A2.*not a number"):
        tr.fit(save(f"fc\n{cell}\n28.4\n35.1\n30\n"), "normal")


def test_a_header_with_no_results(save):
    with pytest.raises(tr.InputError, match="hold none"):
        tr.fit(save("fc,n\n"), "normal", column="fc")


@pytest.mark.parametrize("padding", ["\0", "\0\0"])
def test_nuls_that_pad_a_field(save, padding):
    assert tr.read_inputs(save(f"name,mean\nR{padding},1\n")) == {"R": 1}


@pytest.mark.parametrize("text", ["a,b\n1,31\n2,28\n3,35\n", "1 31\n2 28\n3 35\n"])
def test_several_columns_need_one(save, text):
    with pytest.raises(tr.InputError, match="Name the column"):
        tr.fit(save(text), "normal")


def test_a_mapping_needs_a_name_only_among_several_columns():
    assert tr.fit({"fc": [31, 28, 35]}, "normal").data.tolist() == [31, 28, 35]
    with pytest.raises(tr.InputError, match="Name the column"):
        tr.fit(dict.fromkeys(range(3), (31, 28, 35)), "normal")


STUDY = """problem:
  inputs: {soil: {dist: choice, items: [měkká, tvrdá]}, x: {dist: normal, mean: 0, std: 1}}
  limit_state: {python: "model.py:margin"}
  call: scalar
"""


def test_a_study_is_unicode(save):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        study = read(save(STUDY.replace("\n", "\r\n"), encoding))
        assert study["problem"]["inputs"]["soil"]["items"] == ["měkká", "tvrdá"]
    done = cli("run", str(save(STUDY, "cp1250")))
    assert done.exit_code == 2
    assert "Save it as UTF-8" in " ".join(done.output.split())
