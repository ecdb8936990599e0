"""The calls that each release stored are still reused.

``fixtures/journals`` has a journal that each release wrote of ``margin``: 40 calls of ``mc`` with
seed 1, and then the default method with seed 0 and ``max_calls=200``.
"""

import csv
import shutil
from pathlib import Path

import pytest
from scipy import integrate, stats

import torchrel as tr
from tests.support import Counted, assert_covers, cli

FIXTURES = Path(__file__).parents[1] / "fixtures"
PF = integrate.quad(lambda b: stats.norm.pdf(b) * stats.norm.sf(3 + 0.1 * b**2), -9, 9)[0]


def margin(u):
    return 3 - u[..., 0] + 0.1 * u[..., 1] ** 2


@pytest.fixture(params=["533794b", "9c0b97d", "1dc4ea4"])
def journal(request, tmp_path):
    return Path(shutil.copy(FIXTURES / "journals" / f"{request.param}.db", tmp_path))


def exported(journal):
    return list(csv.DictReader(cli("export", journal).stdout.splitlines()))


def test_a_run_that_takes_the_same_path_only_repeats_a_few_calls(journal):
    model = Counted(margin)
    for repeats in (8, 3):
        model.points = 0
        result = tr.estimate(tr.Problem(model, 2), "mc", seed=1, max_calls=40, journal=journal)
        assert (result.n_calls, result.details["repeated_calls"]) == (40, repeats)
        assert model.points <= repeats + 1


def test_a_method_that_takes_another_path_learns_from_every_call(journal):
    stored = {(float(row["x[0]"]), float(row["x[1]"])) for row in exported(journal)}
    learnt = set()

    class Learner(tr.Auto):
        def forward(self, run):
            learnt.update(map(tuple, run.earlier()[0].tolist()))
            yield from super().forward(run)

    Learner.__name__ = "Auto"  # so that the journal takes this for the run that it holds
    result = tr.estimate(tr.Problem(margin, 2), Learner(), max_calls=200, journal=journal)
    assert len(stored) > 80
    assert learnt == {point for point in stored if max(map(abs, point)) < 12}
    assert not [text for text in result.warnings if "other points" in text]
    assert_covers(result, PF)


def test_an_edited_function_is_refused(journal):
    edited = tr.Problem(lambda u: 2 - u[..., 0] + 0.1 * u[..., 1] ** 2, 2)
    with pytest.raises(tr.InputError, match="another problem"):
        tr.estimate(edited, "mc", seed=1, max_calls=40, journal=journal)


def test_an_export_leaves_it_as_it_is(journal):
    before = journal.read_bytes()
    for row in exported(journal):
        a, b, g = map(float, row.values())
        assert g == pytest.approx(3 - a + 0.1 * b**2, abs=1e-12)
    assert journal.read_bytes() == before


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_command_replays_with_no_call(version, tmp_path, monkeypatch):
    journal = shutil.copy(FIXTURES / f"journal_v{version}.db", tmp_path)
    monkeypatch.setenv("PATH", "")
    problem = tr.Problem(tr.Command("echo {{x}}"), {"x": tr.Normal(mean=0, std=1)})
    result = tr.estimate(problem, "mc", max_calls=8, journal=journal)
    assert (result.seed, result.n_calls) == (7, 8)
    assert result.evaluations.g.equal(result.evaluations.u[:, 0])


def test_points_that_an_earlier_release_asked_for_can_be_told(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "journals" / "by_hand", tmp_path / "hand"))
    Path("points.csv").write_text(Path("points.csv").read_text().replace(",\n", ",0.5\n"))
    assert "6 answered" in cli("tell", "hand.yaml", "points.csv").stdout
    assert '"n_calls": 6' in cli("ask", "hand.yaml", "--json").stdout
