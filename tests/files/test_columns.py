"""No cell is dropped or misread in silence: it is read right, or refused by name."""

import csv
import io

import numpy as np
import pytest
from openpyxl.cell.rich_text import CellRichText, InlineFont, TextBlock

import torchrel as tr
from tests.files.saving import save as save
from torchrel.files.columns import Columns, read_columns, table_with
from torchrel.files.delimited import write_table
from torchrel.files.tables import read_sheets
from torchrel.files.text import readings

pytestmark = pytest.mark.filterwarnings("error")

CUBES = [31.2, 28.4, 35.1, 30, 33.3, 27.9, 29.5, 32.8]
ALONE = "fc\n" + "".join(f"{value}\n" for value in CUBES)


def labelled(label="{}"):
    return "cube,fc\n" + "".join(f"{label.format(i + 1)},{v}\n" for i, v in enumerate(CUBES))


def fitted(path, **options):
    return tr.fit(path, "lognormal", column="fc", **options)


@pytest.mark.parametrize(
    "text",
    [
        labelled() + "Mean,31.03\nStd,2.53\n",
        labelled("S{}") + "\nn,8\nMin,27.9\nMax,35.1\nAverage (MPa),31.0\nSt. dev.,2.5\nCoV,8.1%\n",
        labelled() + "Mittelwert,31.025\ns,2.53\n5% fractile,26.3\n",
        labelled().replace("5,33.3", "Mean,31.18\n5,33.3") + "Mean,30.88\nTotal,248.2\n",
        labelled().replace("fc\n", "fc\nMean,31.03\n"),
        labelled("#{}") + "# all cured alike\n",
        labelled("# {}"),
        labelled() + "#9,12.0\n",
        labelled() + "Mean,29.9\n",
        labelled() + "平均,31.0\n",
        labelled() + ",31.03\n,2.53\n",
        labelled().replace("5,33.3", ",31.18\n5,33.3") + ",30.88\n",
        ALONE + "31.03\n2.53\n",
        ALONE + "248.2\n",
        labelled().replace("fc\n", "fc\n,N/mm²\n") + "9,\n10,n/a\nTested by the lab.\n",
        labelled('"{}\nnorth"'),
        ALONE.replace("fc\n", "Cubes\n\nfc\nMPa\n") + "Source: the lab\nMean: 31.03\n",
        ALONE.replace(".", ","),
        '"fc"\t"age"\n' + "".join(f'"{i}"\t{value}\t28\n' for i, value in enumerate(CUBES)),
        '"fc"\n' + "".join(f'"{i}",{value}\n' for i, value in enumerate(CUBES)),
        "cure,fc\n" + "".join(f"{'std' if v > 30 else 'air'},{v}\n" for v in CUBES),
        "by,fc\n" + "".join(f"{'Max' if v > 35 else 'Eva'},{v}\n" for v in CUBES),
    ],
)
def test_the_results_and_nothing_else(save, text):
    assert fitted(save(text)).data.tolist() == CUBES


def test_a_fit_says_what_it_left_out(save):
    marginal = fitted(save(labelled() + "9,-\nMean,31.03\nStd,2.53\n"))
    assert marginal.ppf(0.05) == pytest.approx(26.3, abs=0.05)
    assert str(marginal) == (
        "fit(lognormal, fitted to 8 values; left out: row 10 (blank), row 11 (the summary 'Mean'), "
        "row 12 (the summary 'Std'))"
    )


def test_a_subheading_among_results_is_pointed_out(save):
    with pytest.warns(UserWarning, match="A7.*one sample"):
        assert fitted(save(labelled().replace("5,", "28 days\n5,"))).data.tolist() == CUBES


@pytest.mark.parametrize("text", [labelled() + "9,31.0\n", labelled() + "8b,31\n"])
def test_a_numbered_result_may_happen_to_be_the_mean(save, text):
    assert fitted(save(text)).data.tolist() == [*CUBES, 31.0]


def test_a_last_result_is_compared_with_the_mean_to_the_decimals_of_the_others(save):
    assert fitted(save("fc\n31.2\n28.4\n35.1\n30.9\n31\n")).data[-1] == 31


def test_true_results_are_kept_unless_they_cannot_be_told_from_a_summary(save):
    """A few coarse results may end in their own mean or sum by chance, and then it has to ask."""
    random = np.random.default_rng(0)
    for _ in range(300):
        decimals = random.integers(0, 3)
        values = random.lognormal(1, random.uniform(0.1, 1), random.integers(4, 12)).round(decimals)
        path = save("fc\n" + "\n".join(map(str, values)))
        try:
            found = Columns(table_with(read_sheets(path), ["fc"]), ["fc"], sample=True)
        except tr.InputError:
            *others, last = values
            assert min(abs(last - np.mean(others)), abs(last - sum(others))) < 0.501 / 10**decimals
            assert last not in others
        else:
            assert len(found.rows) == len(values)


def test_a_centre_point_is_a_run_and_a_mean_is_not(save):
    runs = "run,a,g\n1,1,10\n2,3,30\n3,1,12\n4,3,32\n"
    assert read_columns(save(runs + "5,2,21\n"), ["a", "g"])["g"] == [10, 30, 12, 32, 21]
    assert read_columns(save(runs + "Mean,2,21\n"), ["a", "g"])["g"] == [10, 30, 12, 32]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"fc\n31\n33\n{c}\n35\n", "A4.*not a number") for c in ("*****", "run-out", "2*1000")),
        ("fc\nrun-out\n31\n33\n35\n", "A2.*not a number"),
        ("fc\n31\n33\n35\nno failure\n", "A5.*not a number"),
        ("cube,fc\nS1,broken\nS2,31\nS3,33\nS4,35\n", "B2.*not a number"),
        (ALONE + "31.0\n", "A10.*may be a summary"),
        (labelled() + "9,31.03\n10,2.53\n", "A11.*may be a summary"),
        (labelled() + "9,31.0\n10,2.5\n", "A10.*may be a summary"),
        *((labelled("B{}") + f"{c},26.3\n", "A10.*may be a summary") for c in ("fck", "5%")),
        (labelled() + "\n" + labelled(), "A11.*second table"),
        (labelled() + "\n1,40\n2,41\n", "A11.*second table"),
        ("fc,cube\n31,a\n33,b\nrun-out\n35,c\n", "A4.*not a number"),
        (labelled() + labelled(), "A10.*second table"),
        (labelled() + "\nbar,fy\n1,500\n", "B11.*not a number"),
        (labelled() + "28 days\n1,40\n2,41\n", "A11.*second table"),
        (labelled() + "Mean,31.03\nfk,26.3\n", "A11.*may be a summary"),
        ("a,fc\n1.5,30\n1.5,2,500.5\n", "C3.*no heading"),
        ("a,fc\n1,1.5,31\n2,1.6,33\n3,1.7,35\n", "C2.*no heading"),
        ("a,fc,note\nx,30,\ny,31,2,\nz,33,\n", "C3.*no heading"),
        (labelled() + "9;31.5\n", "A10.*split by ';'"),
        ('fc,note\n31,\n33,"6 inch\n35,\n30,\n', "B3.*quote"),
        ('fc,note\n31,wet\n33,"\n35,"\n30,\n29,\n', "B3.*quote"),
    ],
)
def test_what_cannot_be_read_is_named(save, text, message):
    with pytest.raises(tr.InputError, match=message):
        fitted(save(text))


def test_a_bound_is_refused_where_it_means_nothing(save):
    with pytest.raises(tr.InputError, match="A4.*not a number"):
        read_columns(save("g\n31\n33\n<20\n35\n"), ["g"])


def test_a_fit_takes_the_options_that_its_errors_advise(save):
    path = save({"7d": [["fc"], [20], [21], [23]], "28d": [["fc"], *([v] for v in CUBES)]})
    with pytest.raises(tr.InputError, match="7d and .*28d.*sheet"):
        fitted(path)
    assert fitted(path, sheet="28d").data.tolist() == CUBES
    path = save("n;fc\n1;1.250\n2;1.300\n3;1.275\n")
    with pytest.raises(tr.InputError, match="B2.*decimal"):
        fitted(path)
    assert fitted(path, decimal=",").data.tolist() == [1250, 1300, 1275]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *{"10³": 1e3, "-10^-3": -1e-3, "2,5×10⁻³": 2.5e-3, "2*10**3": 2e3}.items(),
        *{"2 x 10-3": 2e-3, "1.0D+03": 1e3, "1.5d-2": 0.015, "１２": 12}.items(),
        *dict.fromkeys(["2*1000", "2*10-3", "2×103", "31.2¹", "2³", "10₂", "1½", "①"]).items(),
    ],
)
def test_powers(text, value):
    assert set(readings(text).values()) == {value} - {None}


def test_raised_digits_in_a_workbook(save):
    def raised(text, power):
        return [CellRichText(text, TextBlock(InlineFont(vertAlign="superscript"), power))]

    path = save({"x": [["N"], raised("10", "6"), raised("2×10", "-3")]})
    assert read_columns(path, ["N"]) == {"N": [1e6, 2e-3]}
    with pytest.raises(tr.InputError, match="A2"):
        read_columns(save({"x": [["N"], raised("31.2", "1")]}), ["N"])


@pytest.mark.parametrize("name", ["x;=1+1", "=1+1", 'x;"@a', "x\t-2", "x,+1", "a b"])
def test_a_written_name_is_no_formula_however_it_is_split(save, name):
    write_table(stream := io.StringIO(), ["a", name], [[1.5, -2.0]])
    for delimiter in ",;\t":
        header = next(csv.reader(io.StringIO(stream.getvalue()), delimiter=delimiter))
        assert not any(cell.startswith(("=", "+", "-", "@")) for cell in header)
    name = name.replace("\t", " ")
    assert read_columns(save(stream.getvalue()), ["a", name]) == {"a": [1.5], name: [-2.0]}
