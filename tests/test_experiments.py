"""The scripts in experiments/ run, and do what they say."""

import runpy
from pathlib import Path

import pytest
import torch

import torchrel as tr
from tests.support import assert_covers

FOLDER = Path(__file__).parent.parent / "experiments"


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(FOLDER / f"{name}.py"))


def test_own_loop_stops_early_with_the_right_answer(script, capsys):
    result = script("own_loop")["result"]
    assert "pf is below" in capsys.readouterr().out
    assert result.cov > 0.01
    assert_covers(result, tr.benchmarks.get("meatball").reference)


def test_own_classifier(script):
    done = script("own_classifier")
    assert_covers(done["result"], done["benchmark"].reference)
    trained = [p for name, p in done["result"].model.named_parameters() if "square" in name]
    assert trained
    assert all(parameter.any() for parameter in trained)


def test_a_reused_proposal_is_right_and_cheaper(script):
    done = script("reuse_proposal")
    afresh = tr.estimate(done["beam"](188), "is", target_cov=0.005, batch_size=50_000, seed=0)
    assert_covers(done["second"], afresh.pf)
    assert done["second"].n_calls < done["first"].n_calls


@pytest.mark.parametrize("name", ["train_controller", "train_classifier"])
def test_a_few_steps_of_training_lower_pf(name, script, monkeypatch):
    monkeypatch.setattr("sys.argv", [name, "6"])
    with torch.random.fork_rng(devices=[]):
        done = script(name)
    assert done["after"].interval()[1] < done["before"].interval()[0]
    assert any(Path("runs", name).iterdir())


def test_the_readme_picture(script):
    assert len(script("readme_picture")["result"].modes) == 4
    assert Path("docs/modes.png").stat().st_size > 10_000


def test_own_failure_model(script):
    done = script("own_failure_model")
    for result in done["results"]["wide"]:
        assert_covers(result, done["benchmark"].reference)
    assert len(list(Path("runs/failure_models").iterdir())) == 4


def test_digits(script):
    with torch.random.fork_rng(devices=[]):
        done = script("digits")
    check = tr.estimate(done["problem"], "nis", seed=0, target_cov=0.02)
    assert_covers(done["result"], check.pf)
    assert done["network"].training
