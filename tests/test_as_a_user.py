"""Processes, choices, guides, surrogates and batches, as a newcomer writes them."""

import copy
import math
import pickle
import random
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchrel as tr
from torchrel.runtime.guide import Guide
from torchrel.study.check import check
from torchrel.study.document import parse
from torchrel.study.study import Study

STANDARD = tr.Normal(mean=0, std=1)
TIMES = np.arange(0, 0.75, 0.1)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("solver", [None, lambda x: {"y": x}], ids=["alone", "beside a solver"])
def test_a_torch_model_finds_an_item_by_its_name(solver):
    def margin(record, x, y=0):
        assert [bool(one != "south") for one in record] == (record == 0).tolist()
        return torch.tensor([3.0, 4.0])[record] - 2.0 * (record == "south") - x

    model = margin if solver is None else lambda record, y: margin(record, y)
    inputs = {"record": tr.Choice(["north", "south"]), "x": STANDARD}
    problem = tr.Problem(model, inputs, solver=solver)
    x = torch.tensor([[0.0, 0.0], [1.0, 0.0]], dtype=torch.float64)
    g = problem.read(problem.invoke(x), x).g
    assert type(g) is torch.Tensor
    assert g.tolist() == [3, 2]


def test_indices_keep_their_names_on_the_way_to_a_worker():
    record = tr.Choice(["north", "south"]).tensor(torch.tensor([1.0, 0.0]))
    for same in (pickle.loads(pickle.dumps(record)), copy.deepcopy(record)):  # noqa: S301
        assert (same == "south").tolist() == [True, False]
    with pytest.raises(tr.InputError, match="Did you mean 'south'"):
        _ = record == "South"


def test_a_placeholder_is_checked_with_the_values_that_it_will_hold():
    inputs = {"record": tr.Choice([Path("a"), Path("b")]), "seed": tr.Seed()}
    problem = tr.Problem(tr.Command(["echo", "{{record:>3s}}|{{seed:012d}}"]), inputs)
    filled = problem.limit_state.filled({"record": Path("a"), "seed": 7})
    assert "  a|000000000007" in filled["The command"]
    with pytest.raises(tr.InputError, match="cannot be filled"):
        tr.Problem(lambda y: y, inputs, solver=tr.Command("echo {{record:10.3e}}"))


def test_other_weights_are_another_run_in_the_journal():
    def run(weights):
        inputs = {"k": tr.Choice([0, 1, 2], weights), "x": STANDARD}
        problem = tr.Problem(lambda k, x: 2 - x - k, inputs)
        tr.estimate(problem, "mc", max_calls=40, seed=0, journal="run.db")

    run([1, 1, 1])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This run resumes")
        run([1, 4, 2])


@pytest.mark.parametrize(
    ("spectrum", "variance"),
    [(lambda w: 1 / math.cosh(w), math.pi / 2), (lambda w: np.exp(w) / (1 + np.exp(w)) ** 2, 0.5)],
)
def test_a_spectrum_may_overflow_where_it_has_died_away(spectrum, variance):
    assert tr.Process(spectrum, TIMES).std ** 2 == pytest.approx(variance, rel=1e-4)


def test_a_spectrum_may_not_end_in_nan_before_that():
    with pytest.raises(tr.InputError, match="is nan at 2"):
        tr.Process(lambda w: np.sqrt(2 - w), TIMES)


def test_an_envelope_may_round_to_below_zero():
    assert tr.Process(lambda w: np.exp(-w), TIMES, lambda t: 1 - t / 0.7).size == 8


def _study(given):
    text = f"problem:\n  inputs: {{p: {given}}}\n  limit_state: {{any_of: 3 - p}}"
    return Study.from_config(parse(text, "study"), Path())


@pytest.mark.parametrize(
    ("spectrum", "message"),
    [
        ("jonswapp", "Did you mean 'jonswap'"),
        ("jonswap", "needs hs and tp"),
        ("{name: jonswap, hs: 4, tpp: 8}", "Did you mean 'tp'"),
        ("'sea.py:density'", "as {python:"),
        ("kilo.csv", "convert the column"),
        ("both.csv", "one-sided"),
    ],
)
def test_a_slip_in_a_spectrum_is_named(spectrum, message):
    Path("kilo.csv").write_text("f [kHz],PSD\n0,0\n0.001,2\n0.002,0\n")
    Path("both.csv").write_text("omega,S\n-2,0\n0,2\n2,0\n")
    with pytest.raises(tr.InputError, match=message):
        _study(f"{{dist: process, duration: 1, step: 0.1, spectrum: {spectrum}}}")


def test_a_misspelt_kind_is_blamed_before_its_keys():
    with pytest.raises(tr.InputError, match="Did you mean 'choice'"):
        _study("{dist: choise, items: [1, 2]}")


def test_many_margins_point_to_any_of():
    problem = tr.Problem(lambda load: 3 - load, {"load": tr.Vector(STANDARD, 3)})
    with pytest.raises(tr.ModelError, match="any_of"):
        tr.estimate(problem)


def test_a_guide_in_another_order_is_refused():
    problem = tr.Problem(
        lambda a, b: {"shear": 3 - a, "sag": 3 - b},
        {"a": STANDARD, "b": STANDARD},
        guide=lambda a, b: {"sag": 3 - b, "shear": 3 - a},
    )
    for use in (tr.estimate, lambda problem: list(check(problem))):
        with pytest.raises(tr.ModelError, match="sag, shear, and the model shear, sag"):
            use(problem)


@pytest.mark.filterwarnings("error")
def test_the_account_of_a_guide_counts_what_it_could_not_answer():
    problem = tr.Problem(lambda a: 3 - a, {"a": STANDARD}, guide=lambda a: (4 - a).sqrt())
    guide = Guide(problem.guiding(), torch.device("cpu"), None)
    guessed = guide.outputs(problem, torch.tensor([[5.0], [6.0], [7.0]], dtype=torch.float64))
    guide.compare(guessed[:, 0], torch.ones(3))
    assert "3 gave no result" in guide.details["guide"]


def test_a_batch_that_would_fill_the_memory_is_refused():
    with pytest.raises(tr.InputError, match="batch is over the limit"):
        tr.estimate(tr.Problem(lambda x: 3 - x[:, 0], 2), batch=100_001, max_calls=20)


class Dropout(tr.Surrogate):
    """Makes its float32 layers in ``fit``, and draws from every global generator."""

    def fit(self, u, outputs):
        self.net = nn.Sequential(nn.Dropout(0.02), nn.Linear(u.shape[1], outputs.shape[1]))
        for _ in range(20):
            self.zero_grad()
            nn.functional.mse_loss(self.net(u), outputs).backward()
            for weights in self.parameters():
                weights.data -= (0.1 + random.random() / 100) * weights.grad

    def forward(self, u):
        self.train()
        return self.net(u).numpy(), 0.1 + np.random.rand() / 100


def _run(surrogate):
    problem = tr.Problem(lambda x: 2 - x[:, 0], 2)
    return tr.estimate(problem, surrogate=surrogate, target_cov=0.2, max_calls=30, seed=0)


def test_a_random_surrogate_repeats_and_leaves_the_generators_alone():
    state = torch.get_rng_state()
    first = _run(Dropout())
    assert torch.get_rng_state().equal(state)
    with torch.random.fork_rng():
        torch.rand(1), np.random.rand(), random.random()
        assert _run(Dropout()).pf == first.pf


def test_precision_does_not_hide_a_fault_in_a_surrogate():
    class Wide(Dropout):
        def fit(self, u, outputs):
            nn.Linear(2, 3)(u) @ outputs

    with pytest.raises(tr.InputError, match="shapes cannot be multiplied"):
        _run(Wide())


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"forward": tr.Surrogate.forward}, r"Write forward\(u\)"),
        ({"fit": lambda self, u, outputs, epochs: None}, "epochs"),
        ({"__init__": lambda self: None}, r"super\(\).__init__\(\)"),
    ],
)
def test_an_unusable_surrogate_is_refused_before_any_call(members, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Auto(surrogate=type("Mine", (Dropout,), members)())


def test_so_is_one_that_cannot_be_copied():
    surrogate = Dropout()
    surrogate.lock = threading.Lock()
    with pytest.raises(tr.InputError, match="cannot be copied"):
        tr.Auto(surrogate=surrogate)


def test_a_batch_beyond_the_budget_leaves_calls_for_a_check():
    result = tr.estimate(tr.Problem(lambda u: 3 - u[:, 0], 2), seed=0, batch=512, max_calls=300)
    assert result.n_rounds > 1
    assert result.pf == pytest.approx(1.35e-3, rel=0.25)


def test_the_account_of_a_poor_guide_is_of_all_the_calls():
    inputs = {"a": STANDARD, "b": STANDARD}
    problem = tr.Problem(lambda a, b: 3 - (a + b) / 2**0.5, inputs, guide=lambda a: 3 - a)
    result = tr.estimate(problem, seed=0, target_cov=0.2)
    assert int(result.details["guide"].split("Over ")[1].split()[0]) > result.n_calls / 2
