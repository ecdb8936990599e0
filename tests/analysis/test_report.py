import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest

import torchrel as tr
from tests.support import cli, half_space
from tests.test_cli import STUDY
from torchrel.analysis import plots
from torchrel.sweeps import records, scoring

FIXTURES = Path(__file__).parents[1] / "fixtures"
AWKWARD = "<script>$\\frac{$ & {{ 7 * 7 }}"


class Page(HTMLParser):
    """What a browser would find: the text, the tags, and every address."""

    def __init__(self, source):
        super().__init__()
        self.pieces, self.tags, self.addresses = [], [], []
        self.feed(source.read_text(encoding="utf-8") if isinstance(source, Path) else source)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_reads_from_the_answer_to_the_settings():
    Path("beam.yaml").write_text(STUDY)
    cli("run", "beam.yaml", "method=subset", "--out", "out")
    done, result = cli("report", "out"), tr.Result.load("out")
    page = Page(Path(done.stdout.strip()))
    in_order = [
        *("R - F / (100 * pi)", f"{result.pf:.2e}", f"{result.interval()[1]:.2e}"),
        *("none of its checks raised", "Inputs", "How it fails", "The inputs that matter"),
        *("Convergence", "level_size: 2000", f"torchrel {tr.__version__}"),
    ]
    places = [page.text.index(text) for text in in_order]
    assert places == sorted(places)
    assert [address[:15] for address in page.addresses] == ["data:image/png;"] * 4


def test_names_stay_text_and_the_model_is_left_alone():
    calls = []

    def model(**inputs):
        calls.append(1)
        return 3 - sum(inputs.values())

    problem = tr.Problem(model, {name: tr.Normal(mean=0, std=1) for name in (AWKWARD, "b")})
    result = tr.estimate(problem, "mc", seed=0)
    calls.clear()
    for page in Page(tr.report(result, problem=problem)), Page(result._repr_html_()):
        assert (AWKWARD in page.text, "script" in page.tags, calls) == (True, False, [])


def test_a_run_with_no_answer_says_so_first():
    result = tr.estimate(half_space(beta=9), "mc", max_calls=100, seed=0)
    page = Page(tr.report(result, "pages/none.html"))
    assert all(text in page.text for text in ("no estimate", "Do not rely", result.warnings[0]))
    assert "Do not rely" in Page(result._repr_html_()).text


def test_a_method_with_no_error_bar_is_not_vouched_for():
    assert "no measure of its own error" in Page(tr.report(tr.estimate(half_space(), "form"))).text


def test_without_its_problem_a_report_has_the_printed_modes_and_each_items_share():
    inputs = {"x": tr.Normal(mean=0, std=1), "lift": tr.Choice([0.0, 1.0, 9.0], [0.6, 0.39, 0.01])}
    result = tr.estimate(tr.Problem(lambda x, lift: 2.5 - x - lift, inputs), "mc", seed=0)
    text = Page(tr.report(result)).text
    assert f"mode 1 {result.modes[0].share:.1%} near x = {result.modes[0].point['x']:.4g}" in text
    item, share = list(tr.sensitivity(result).by_item["lift"].items())[1]
    assert f"{item} {share:.1%} 39.0%" in text


def test_a_sweep_of_a_parameter():
    Path("beam.yaml").write_text(STUDY)
    grid = "grid.problem.inputs.R.mean=[320, 300]"
    cli("sweep", "beam.yaml", grid, "method=mc", "--out", "out")
    assert len(Page(tr.report("out")).addresses) == 1
    line = plots.pf_against("out", "problem.inputs.R.mean").axes[0].lines[0]
    assert list(line.get_xdata()) == [300, 320]
    assert line.get_ydata()[0] == pytest.approx(0.0292, rel=4 * 0.05)


def test_the_stored_samples_of_version_1_still_read():
    sweep = shutil.copytree(FIXTURES / "sweep_v1", "sweep")
    page = Page(tr.report(sweep))
    assert all(text in page.text for text in ("quartic", "NRMSE", "4.600e-03"))
    assert len(page.addresses) == 1
    record = records.load(FIXTURES / "sweep_v1" / "run.json")
    assert f"{scoring.row({}, [record], 0, None)['mean_pf']:.3e}" in page.text
    run = shutil.copytree(FIXTURES / "result_v1", "run")
    shutil.copy(FIXTURES / "study_v1.json", "run/study.json")
    assert "LogNormal(" in Page(tr.report(run)).text


def test_the_stored_samples_of_version_2_still_read():
    run = shutil.copytree(FIXTURES / "result_v2", "run")
    result = tr.Result.load(run)
    assert (result.n_calls, list(result.components)) == (60, ["yielding", "stretch"])
    assert all(text in Page(tr.report(run)).text for text in ("MPa", "fy - load", "3.8"))
    assert "A rod" in Page(tr.report(shutil.copytree(FIXTURES / "sweep_v2", "sweep"))).text


@pytest.mark.parametrize(
    ("made", "message"), [("a", "is missing"), ("a/runs", "no finished sweep")]
)
def test_a_folder_with_nothing_to_report(made, message):
    Path(made).mkdir(parents=True)
    done = cli("report", "a")
    assert (done.exit_code, message in done.stderr) == (2, True)
