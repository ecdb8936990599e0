"""Runs with a Choice, a Seed or a Process: what models get, and what results say of them."""

import math

import numpy as np
import pytest
import torch
from scipy import special

import torchrel as tr
from tests.support import tensor
from torchrel.registry import methods
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.points import Points

UNIT = tr.Normal(mean=0, std=1)
EFFECTS, WEIGHTS = tensor([0.5, -1.0, 1.0, 0.0]), np.array([0.2, 0.4, 0.1, 0.3])
BY_ITEM = WEIGHTS * special.ndtr(EFFECTS.numpy() - 4)
RECORDS = tr.Problem(
    lambda x, idle, record: 4 - x - EFFECTS[record],
    {"x": UNIT, "idle": UNIT, "record": tr.Choice(["b", "d", "a", "c"], WEIGHTS)},
)
NOISY = tr.Problem(
    lambda x, seed: 3.2 - 0.8 * x - 0.6 * torch.special.ndtri(seed.double() / 2**31),
    {"seed": tr.Seed(), "x": UNIT},
)


@pytest.fixture(scope="module")
def records():
    return tr.estimate(RECORDS, "ice", seed=0)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("scalar", ["'b'", "2.5", "int"]),
        ("numpy", ["array(['b'], dtype='<U1')", "array([2.5])", "int64"]),
        ("torch", ["tensor([1])", "tensor([2.5000], dtype=torch.float64)", "torch.int64"]),
    ],
)
def test_what_a_model_gets(call, expected):
    def model(name, size, seed):
        return [repr(name), repr(size), str(getattr(seed, "dtype", type(seed).__name__))]

    inputs = {"name": tr.Choice(["a", "b", "c"]), "size": tr.Choice([4, 2.5, 1]), "seed": tr.Seed()}
    problem = tr.Problem(model, inputs, call=call)
    assert problem.invoke(problem.to_physical(tensor([[0, 0, 0]]))) == expected


def test_a_cheap_limit_state_can_index_by_a_choice():
    problem = tr.Problem(
        lambda y, record: 2 - y - EFFECTS[record], RECORDS.inputs, solver=lambda x: {"y": x}
    )
    result = tr.estimate(problem, "mc", seed=0)
    exact = WEIGHTS @ special.ndtr(EFFECTS.numpy() - 2)
    assert result.pf == pytest.approx(exact, rel=4 * result.cov)


@pytest.mark.parametrize("method", ["subset", "sis"])
@pytest.mark.parametrize(("problem", "pf"), [(RECORDS, BY_ITEM.sum()), (NOISY, special.ndtr(-3.2))])
def test_chains_give_the_right_probability(method, problem, pf):
    results = [tr.estimate(problem, method, seed=seed) for seed in range(6)]
    error = math.hypot(*(result.cov for result in results)) / 6
    assert np.mean([result.pf for result in results]) == pytest.approx(pf, rel=4 * error)


def test_a_chain_keeps_a_seed_or_draws_it_afresh(generator):
    start = Points(torch.full((4000, 2), 3.0).double(), -torch.ones(4000).double())
    walker = Walker(lambda u: -torch.ones(len(u)).double(), tr.PCN(), generator, (0,))
    moved = walker.step(start, below(0.0), 0.6).states.u[:, 0]
    fresh = moved[moved != 3]
    assert 0 < len(fresh) < 4000
    assert abs(fresh.mean()) < 4 / len(fresh) ** 0.5


def test_a_method_serves_a_seed_or_refuses_it_before_any_call():
    def refuses(name):
        problem = tr.Problem(lambda x, seed: called.append(name) or x, NOISY.inputs)
        try:
            tr.estimate(problem, name, max_calls=1, seed=0)
        except tr.InputError as error:
            return "no order" in str(error) and name not in called

    called = []
    serving = {name for name in methods() if not refuses(name)}
    assert serving == {"auto", "mc", "nms", "sis", "subset"}


def test_importance_item_by_item(records, tmp_path):
    records.save(tmp_path)
    for result in (records, tr.Result.load(tmp_path)):
        indices = tr.sensitivity(result)
        expected = dict(zip("bdac", BY_ITEM / BY_ITEM.sum(), strict=True))
        assert indices.by_item["record"] == pytest.approx(expected, abs=0.08)
        assert indices["x"] > indices["record"] > 0.1 > indices["idle"]
        assert len(result.modes) == 1
        assert "record = a in" in str(result)


def test_a_seeds_index_is_its_share_of_the_variance():
    results = [tr.estimate(NOISY, "subset", seed=seed) for seed in range(3)]
    assert np.mean([tr.sensitivity(r)["seed"] for r in results]) == pytest.approx(0.36, abs=0.06)


def test_design_values_and_derivatives_are_of_numbers_only(records):
    way = tr.design_values(records, RECORDS)["mode 1"]
    assert way.choices == {"record": "a"}
    assert way.values == pytest.approx({"x": 3, "idle": 0}, abs=0.4)
    assert way.alphas == pytest.approx({"x": 1, "idle": 0}, abs=0.15)
    assert list(tr.derivatives(records, RECORDS)) == ["x", "idle"]
    with pytest.raises(tr.InputError, match="record is a Choice"):
        tr.derivatives(records, RECORDS, ["record"])
    assert "record" not in tr.plots.modes(records).axes[0].get_xlabel()


def test_the_likeliest_history_to_a_high_value_is_the_autocorrelation():
    times = np.linspace(0, 6, 31)
    wave = tr.Process(lambda w: np.exp(-(w**2) / 2) * math.sqrt(2 / math.pi), times)
    problem = tr.Problem(lambda wave: 4 - wave[:, 15], {"wave": wave})
    figure = tr.plots.history(tr.estimate(problem, "form", seed=0), problem)
    exact = 4 * np.exp(-((times - 3) ** 2) / 2)
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx(exact, abs=0.02)


def test_the_history_that_is_drawn_fails_whenever_the_failures_come():
    wave = tr.Process(lambda w: (w > 4) & (w < 6), np.linspace(0, 10, 101))
    problem = tr.Problem(lambda wave: 5 - wave.abs().amax(1), {"wave": wave})
    result = tr.estimate(problem, "subset", seed=0)
    assert abs(tr.plots.history(result, problem).axes[0].lines[-1].get_ydata()).max() >= 5
