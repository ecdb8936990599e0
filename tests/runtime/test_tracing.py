"""Values and gradients from one counted pass."""

import pytest
import torch

import torchrel as tr
from tests.support import Counted
from torchrel.runtime.execution import Execution

U = torch.linspace(-1, 1, 40, dtype=torch.float64).reshape(20, 2)


def run_on(model, **options):
    return tr.Run(tr.Problem(model, 2, **options), "test", seed=0, device=torch.device("cpu"))


def bowl(u):
    return {"a": 3 - u.square().sum(1), "b": 9 - u[:, 0]}


def test_linearise_costs_one_call_a_point():
    run = run_on(model := Counted(bowl))
    for passes in (1, 2):
        response, gradients = run.linearise(U)
        assert response.g.equal(bowl(U)["a"])
        assert gradients.equal(-2 * U)
        assert run.n_calls == model.points == 20 * passes + 1  # One call tests the rows.
    assert len(run.result().evaluations.g) == 40


def test_linearise_takes_another_problem_and_margin():
    run = run_on(bowl)
    u = torch.cat([U, U[:, :1]], 1)
    varied = run.problem.varied({"threshold": 1})
    response, gradients = run.linearise(u, varied, lambda u, seen: seen.margins[:, 1] + 2 * u[:, 2])
    assert response.g.equal(bowl(U)["a"] - 1)
    assert gradients.tolist() == [[-1, 0, 2]] * 20


@pytest.mark.parametrize(
    ("model", "call", "calls"),
    [
        (lambda u: u[:, 0] > 3, "torch", 20),
        (lambda u: 3 - u.numpy()[:, 0], "torch", 20),
        (lambda u: 3 - u[:, 0], "numpy", 0),
    ],
)
def test_a_model_that_cannot_be_traced_gives_none(model, call, calls):
    run = run_on(model, call=call)
    assert run.linearise(U) is None
    assert run.n_calls == calls


def test_a_journal_replays_a_pass(tmp_path):
    class Linearises(tr.Estimator):
        def forward(self, run):
            response, gradients = run.linearise(U)
            yield tr.Estimate(0.1, details={"g": response.margins, "slopes": gradients})

    results, models = [], [Counted(bowl), Counted(bowl)]
    for model in models:
        model.journal_id = "bowl"
        problem = tr.Problem(model, 2)
        results.append(Execution(problem, Linearises(), journal=tmp_path / "run.db").finish())
    assert results[0].details == results[1].details
    assert results[0].n_calls == results[1].n_calls == models[0].points
    assert models[1].points == 0


def test_trace_keeps_the_graph_to_a_parameter():
    weight = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))
    run = run_on(lambda u: 3 - weight * u[:, 0])
    run.trace(U).g.sum().backward()
    assert weight.grad.allclose(-U[:, 0].sum())
    assert run.n_calls == 20


@pytest.mark.parametrize("offset", [0, 30])
@pytest.mark.parametrize("seed", range(3))
def test_a_float32_network_keeps_its_gradient(seed, offset):
    generator = torch.Generator().manual_seed(seed)
    first, second = (torch.randn(*shape, generator=generator) for shape in [(300, 50), (50,)])

    def model(u):
        return (offset + 3 + (u.float() @ first / 17).tanh() @ second / 10) - offset

    result = tr.estimate(tr.Problem(model, 300), "form", seed=seed, search=False)
    assert result.details["gradients"] == "autograd"
    assert result.n_calls < 300
