"""What a release stored opens whole. A model is found by its class's name, so those must stay."""

import json
from pathlib import Path

import pytest
import torch

import torchrel as tr

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = json.loads((FIXTURES / "models_v2" / "expected.json").read_text())
ANSWERS = json.loads((FIXTURES / "answers_v1" / "expected.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_works_as_it_did(name, generator):
    expected, result = MODELS[name], tr.Result.load(FIXTURES / "models_v2" / name)
    model, u = result.model, result.samples.u[:4]
    assert set(expected["classes"]) <= {type(part).__name__ for part in model.modules()}
    if "log_prob" in expected:
        assert model.log_prob(u).tolist() == pytest.approx(expected["log_prob"], rel=1e-9)
        drawn = model.sample(50, generator)
        assert drawn.shape == (50, len(result.names))
        assert model.log_prob(drawn).isfinite().all()
    elif "margin" in expected:
        assert model(u).tolist() == pytest.approx(expected["margin"], abs=1e-5)
    else:  # it held code that was not the library's, so only its tensors were stored
        assert model.state_dict()
        assert all(isinstance(value, torch.Tensor) for value in model.state_dict().values())


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_answer_opens_whole(name):
    expected = ANSWERS[name]
    answer = getattr(tr, expected["class"]).load(FIXTURES / "answers_v1" / name)
    assert {key: getattr(answer, key) for key in expected["attributes"]} == expected["attributes"]
    for key, values in expected["calls"].items():
        assert list(getattr(answer, key)()) == pytest.approx(values)
    assert "converged" in str(answer)
    assert len(answer.result.samples)
