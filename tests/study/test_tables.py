"""Tables as people save them give the clean table's result, or a message that names the cell."""

import datetime
from random import Random

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchrel as tr
from tests.files.saving import save as save
from tests.inputs.test_from_data import one
from torchrel.files.text import readings

CLEAN = "name,dist,mean,cov\nR,lognormal,300.5,0.1\nLänge,gumbel,75000,0.125\nA,constant,-2,\n"
INPUTS = {
    "R": tr.LogNormal(mean=300.5, cov=0.1),
    "Länge": tr.Gumbel(mean=75000, cov=0.125),
    "A": -2.0,
}
PAIRS = {frozenset("RF"): 0.3, frozenset("Rw"): -0.125}
GERMAN = "Name;Dist;Mean;CoV\nR;Lognormal;300,5;0,1\nLänge;Gumbel;75.000;0,125\nA;;-2;\n"
REPORT = """Bridge 7, variables
Checked:,yes

No.,Description,Symbol,Distribution type,Mean value μ [MPa],C.o.V. (%),Unit,#old
1,"Yield, steel",R,Log-Normal,300.5,10,MPa,3
,,,,,,,
Loads
2,Load, Länge ,Type I largest,"75,000",12.5 %,N,4
3,Area,A,Deterministic,−2,-,mm²,5
Values from the 2019 survey.
"""


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("\n", "\r").replace(",", ", "), "utf-8"),
        (CLEAN.replace("ä", "a\u0308") + "\x1a", "utf-8"),
        (CLEAN.replace("75000", "7.5×10⁴").replace("0.1\n", "10%\n"), "utf-8"),
        (GERMAN, "cp1252"),
        ("sep=;\n" + GERMAN.replace("75.000", "75\u00a0000"), "utf-8"),
        (REPORT, "utf-8"),
        ("Name,Value\nAuthor,me\n" + CLEAN, "utf-8"),
        (GERMAN.replace("Dist;Mean", "Verteilung;Mittelwert"), "utf-8"),
        (
            CLEAN.replace("cov\n", "cov\n,,N,%\n")
            .replace("0.1\n", "10\n")
            .replace("0.125", "12.5"),
            "utf-8",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as 'Länge'")
def test_inputs_from_text(save, text, encoding):
    assert repr(tr.read_inputs(save(text, encoding))) == repr(INPUTS)


def test_each_row_takes_the_columns_that_it_needs(save):
    text = (
        "variable,distribution,mean,sd,cov,min,max,size\nu,uniform,,,,1,3,\n"
        "n,normal,10,2,20%,,,\nc,normal,4,0,,,,\nq,gauss,0,1,,,,5"
    )
    expected = {"u": tr.Uniform(low=1, high=3), "n": tr.Normal(mean=10, std=2), "c": 4.0}
    expected["q"] = tr.Vector(tr.Normal(mean=0, std=1), 5)
    assert repr(tr.read_inputs(save(text))) == repr(expected)


def test_other_columns_of_words_are_kept_as_remarks(save):
    path = save("No.,name,dist,mean,std,Remarks,Checked by,#old\n1,R,normal,3,1,JCSS,Eva,x")
    remarks = {"Remarks": "JCSS", "Checked by": "Eva"}
    assert tr.read_inputs(path)["R"].notes.remarks == remarks
    assert one(f"{{dist: normal, mean: 3, std: 1, remarks: {remarks}}}").notes.remarks == remarks


def test_options_settle_what_is_ambiguous(save):
    path = save("name;dist;mean;std\nСила;normal;1.250;1", "cp1251")
    assert tr.read_inputs(path, encoding="cp1251", decimal=",")["Сила"].mean == 1250


def test_a_name_that_rests_on_a_guess_is_shown(save):
    with pytest.warns(UserWarning, match="A2: the name is read as 'mìkká'.*encoding"):
        tr.read_inputs(save("name,mean\nměkká,1", "cp1250"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["½ f'c", "€", "σ°", "≥", "Ä±"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_unicode_is_never_taken_for_a_code_page(save, name, encoding):
    assert tr.read_inputs(save(f"name,mean\r\n{name},1", encoding)) == {name: 1}


@pytest.mark.filterwarnings("ignore:.*the name is read as")
def test_tiny_tables_are_decoded_rightly(save):
    random = Random(0)
    for _ in range(200):
        name = "".join(random.choices("aRfk_äöüßéçñµ°²½€", k=random.randint(1, 6)))
        text = random.choice(["", "# ", "€"]) + f"{name}\nname;mean\n{name};{random.randrange(99)}"
        for encoding in ("utf-8", "cp1252"):
            assert [*tr.read_inputs(save(text, encoding))] == [name]


def test_wide_characters_that_nothing_marks_are_not_garbled(save):
    with pytest.raises(tr.InputError, match="not plain text.*UTF-8"):
        tr.read_inputs(save("name,mean\nСила,1", "utf-16-le"))


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *((f"cov{scale}", "2") for scale in (" (percent)", " [per cent]", " in %", "_pct")),
        *((f"cov {scale}", "2") for scale in ("(x10-2)", "x 10^-2", "(x0.01)", "(pour cent)")),
        ("cov (‰)", "20"),
        ("cov (percent)", "2%"),
        ("cov\n,,,percent", "2"),
    ],
)
def test_a_scale_in_a_heading(save, heading, cell):
    found = tr.read_inputs(save(f"name,dist,mean (x10^3),{heading}\nR,normal,0.3,{cell}"))["R"]
    assert (found.mean, found.std) == pytest.approx((300, 6))


def test_too_many_inputs_are_refused_before_any_is_built(save):
    rows = "".join(f"x{i},misspelt,0\n" for i in range(100_001))
    with pytest.raises(tr.InputError, match="random inputs is over the limit of 100,000"):
        tr.read_inputs(save("name,dist,mean\n" + rows))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name;dist;mean;std\nR;normal;1.250;1", "C2: 1.250 may be 1.25 or 1250"),
        ('name,dist,mean,std\nR,normal,"1,250",1', "C2: 1,250 may be"),
        ("name,dist,mean,std\nR,normal,300,5,30", "E2.*decimal comma"),
        ("name,dist,mean,std\nR,normal,300 MPa,5", "C2.*not a number"),
        ("name,dist,mean,std\nR,normal,300,10%", "D2.*use cov"),
        ("name,dist,mean,cov\nR,normal,300,10", "D2.*Write 10%"),
        ("name,dist,mean,cov (%)\nR,normal,300,0.1", "D2.*ambiguous"),
        ("name,dist,mean,std,cov\nR,normal,300,30,0.2", "E2.*disagree"),
        ("name,dist,mu,sigma\nR,lognormal,5,1", "C2.*log_mean and log_std"),
        ("name,dist,mean,std\nR,nromal,3,1", "B2.*Did you mean 'normal'"),
        ("name,dist,mean,std\nR,,3,1", "A2.*needs a distribution"),
        ("name,dist,mean,std\n,normal,3,1", "A2.*needs a name"),
        ("name,dist,mean,std\nR,normal,3,1\n\nR,normal,4,1", "A4.*twice"),
        ("name,dist,mean,std,shfit\nR,lognormal,3,1,2", "E1.*Did you mean 'shift'"),
        ("name,dist,mean,std,sd\nR,normal,3,1,1", "E1.*two columns"),
        ("name,dist,mean,std", "no input"),
        ("", "no table"),
        ("PK\x03\x04", "not a sound xlsx"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(save, text, message):
    with pytest.raises(tr.InputError, match=message):
        tr.read_inputs(save(text))


def as_sets(pairs):
    return {frozenset(pair): rho for pair, rho in pairs.items()}


def test_one_workbook_holds_inputs_and_correlations(save):
    rows = [["Title"], [], [None, "Name", "Dist", "Mean", "CoV (%)"]]
    rows += [[None, "R", "LN", "300,5", 0.1], [None, "Länge", "Gumbel", 75000, 12.5]]
    rows += [[None, "A", "const", -2]]
    path = save({"notes": [["a", 1]], "x": rows, "rho": [["R", "F", 0.3], ["w", "R", -0.125]]})
    book = openpyxl.load_workbook(path.open("rb"))
    book["x"]["E4"].number_format = "0%"
    book.save(path)
    assert repr(tr.read_inputs(path)) == repr(INPUTS)
    assert as_sets(tr.read_correlation(path)) == PAIRS


@pytest.mark.parametrize(
    ("mean", "message"), [("=1+2", "not calculated"), (datetime.date(2020, 5, 1), "2020-05-01")]
)
def test_a_cell_with_no_number_in_it_is_named(save, mean, message):
    path = save({"x": [["name", "dist", "mean", "std"], ["R", "normal", mean, 1]]})
    with pytest.raises(tr.InputError, match=f"sheet x, cell C2.*{message}"):
        tr.read_inputs(path)


def test_two_sheets_of_inputs_need_a_choice(save):
    path = save({name: [["name", "mean"], [name, 1]] for name in ("old", "new")})
    assert tr.read_inputs(path, sheet="new") == {"new": 1}
    with pytest.raises(tr.InputError, match="Choose one with sheet"):
        tr.read_inputs(path)


@pytest.mark.parametrize(
    "text",
    [
        ",R,F,w\nR,1,0.3,-0.125\nF,0.3,1,0\nw,-0.125,0,1",
        "Correlations\n\nρ;r;f;W\nR;1,000;;sym.\nF;0,3;1\nw;-0,125;-;1",
        ",F,w\nR,30%,-12.5%\nF,,0",
        "w,F,R,\n-0.125,0.3,1,R\n0,1,0.3,F\n1,0,-0.125,w",
        "No.,Variable 1,Variable 2,Correlation,Note\n1,R,F,0.3,x\n2,w,R,-0.125,",
        "a,b,rho\nR,F,0.3\nF,R,0.3\nR,w,-0.125",
        "R;F;0,3\nR;w;-0,125",
    ],
)
def test_correlations(save, text):
    assert as_sets(tr.read_correlation(save(text))) == PAIRS


def test_a_table_that_says_spearman_is_one(save):
    assert tr.read_correlation(save("a,b,Spearman\nR,F,0.3")) == tr.Spearman({("R", "F"): 0.3})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",R,F\nR,1,0.3\nF,0.4,1", "B3.*0.4 here and 0.3 before"),
        (",R,F\nR,4,0.3\nF,0.3,9", "B2.*itself"),
        (",R,F\nR,1,NaN\nF,,1", "C2.*not a number"),
        ("a,b,rho\nR,F,30", "C2.*between -1 and 1"),
        ("a,b,rho\nR,F,0,3", "D2.*decimal comma"),
        ("R,F,0,3", "no table"),
        ("a,b,rho", "no correlation"),
        ("1,0.3\n0.3,1", "names above and beside"),
    ],
)
def test_bad_correlations(save, text, message):
    with pytest.raises(tr.InputError, match=message):
        tr.read_correlation(save(text))


@given(st.floats(allow_nan=False))
def test_any_number_reads_back_exactly_with_either_mark(value):
    assert readings(repr(value))["."] == readings(repr(value).replace(".", ","))[","] == value


HEADINGS = ["name", "dist", "mean", "cov"]


def test_a_formula_that_was_never_calculated(save):
    with pytest.raises(tr.InputError, match="D2"):
        tr.read_inputs(save({"Loads": [HEADINGS, ["S", "normal", 5, "=0.02*C2"]]}))


def test_cells_merged_over_two_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [HEADINGS, ["a", "gumbel", 5, 0.1], ["b", None, 8, None]]:
        book.active.append(row)
    for cells in ("B2:B3", "D2:D3"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "v.xlsx")
    assert repr(tr.read_inputs(tmp_path / "v.xlsx")["b"]) == repr(tr.Gumbel(mean=8, cov=0.1))


@pytest.mark.parametrize("other", ["5", "10%"])
def test_a_bare_cov_beside_percentages(save, other):
    with pytest.raises(tr.InputError, match="%"):
        tr.read_inputs(save(f"name,dist,mean,COV\na,normal,5,2\nb,normal,5,{other}\n"))


def test_many_sheets_with_a_cell_in_the_last_row(tmp_path):
    book = openpyxl.Workbook()
    for row in [HEADINGS, ["a", "gumbel", 5, 0.1]]:
        book.active.append(row)
    for _ in range(100):
        book.create_sheet().cell(1_048_576, 1, "x")
    book.save(tmp_path / "v.xlsx")
    assert list(tr.read_inputs(tmp_path / "v.xlsx")) == ["a"]


LOADS = "name,dist,mean,std\nG,normal,300,30\nQ,gumbel,150,40\n"


@pytest.mark.parametrize(
    "text",
    [
        LOADS + "Total,,450,\n",
        LOADS + "Total load,,450,50\n",
        LOADS + ",,450,50\n",
        LOADS.replace("Q,", "\nVariable loads\nname,dist,mean,std\nQ,"),
        "No.,name,dist,mean,std\n#1,G,normal,300,30\n#2,Q,gumbel,150,40\nSum,,,450,\n",
        LOADS + "#W,gumbel,20,4\n",
    ],
)
def test_only_inputs_are_inputs(save, text):
    assert list(tr.read_inputs(save(text))) == ["G", "Q"]


def test_a_constant_may_be_called_total(save):
    assert tr.read_inputs(save(LOADS + "total,constant,450,\n"))["total"] == 450


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOADS + "Total,,440,\n", "A4.*may be a total"),
        (LOADS + "合計,,450,\n", "A4.*may be a total"),
        (LOADS + "\nname,dist,mean,cov\nR,normal,5,0.1\n", "A5.*second table"),
        ("name,mean,std\nR,5,0\n\n" + LOADS, "A4.*second table"),
        (LOADS + "W;gumbel;20;4\n", "A4.*split by"),
        (LOADS.replace("G,", '"G,'), "A2.*quote"),
    ],
)
def test_rows_that_may_be_no_inputs_are_named(save, text, message):
    with pytest.raises(tr.InputError, match=message):
        tr.read_inputs(save(text))


def test_moments_below_a_matrix_are_no_correlations(save):
    text = ",R,F,w\nR,1\nF,0.3,1\nw,-0.125,0,1\nMean,0.5,20,3\nSD,0.1,2,1\n"
    assert as_sets(tr.read_correlation(save(text))) == PAIRS


def test_a_second_table_of_correlations_is_not_merged(save):
    with pytest.raises(tr.InputError, match="A4.*second table"):
        tr.read_correlation(save("a,b,rho\nR,F,0.3\nSpearman\na,b,rho\nR,w,0.2\n"))
