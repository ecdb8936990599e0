"""Runs that meet a limit of time, of memory or of precision."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import pytest
import torch

import torchrel as tr
from torchrel.runtime import budget


@pytest.fixture
def slow_model(monkeypatch):
    """Each point takes a second, on a clock of its own."""

    class Clock:
        now = 0

        def monotonic(self):
            return self.now

        def __call__(self, u):
            self.now += u.size // 2
            return 1 - u[..., 0]

    clock = Clock()
    monkeypatch.setattr(budget, "time", clock)
    return clock


@pytest.mark.parametrize("call", ["numpy", "scalar"])
def test_max_seconds_ends_with_the_estimate_so_far(slow_model, call):
    problem = tr.Problem(slow_model, 2, call=call)
    result = tr.estimate(problem, "mc", seed=0, target_cov=1e-3, max_seconds=2500)
    assert result.status == "budget_exhausted"
    assert "Raise max_seconds" in result.warnings[0]
    assert result.pf == pytest.approx(0.1587, rel=4 * result.cov)
    assert result.n_calls == slow_model.now
    assert result.n_calls <= 2501 if call == "scalar" else result.history[-2].n_calls <= 2500


def test_time_to_spare_changes_nothing():
    run = partial(tr.estimate, tr.Problem(lambda u: 2 - u[:, 0], 2), "subset", seed=0)
    assert str(run(max_seconds=1e6)) == str(run())
    with pytest.raises(tr.InputError, match="max_seconds"):
        run(max_seconds=0)


def out_of_cuda_memory():
    raise torch.OutOfMemoryError("CUDA out of memory.")


@pytest.mark.parametrize(
    "exhaust", [out_of_cuda_memory, lambda: bytearray(2**60), lambda: torch.empty(2**58)]
)
def test_running_out_of_memory_halves_the_batch(exhaust, tmp_path):
    def model(u, room=10):
        if len(u) > room:
            exhaust()
        return 2 - u[:, 0]

    run = partial(tr.estimate, method="subset", seed=0)
    roomy, problem = run(tr.Problem(partial(model, room=10**6), 2)), tr.Problem(model, 2)
    with ThreadPoolExecutor(2) as threads:
        for where in ({}, {"executor": threads}, {"journal": tmp_path / "run.db"}):
            result = run(problem, **where)
            assert (result.pf, result.n_calls, result.n_errors) == (roomy.pf, roomy.n_calls, 0)
    door = tr.Run(problem, "test", seed=0, device=torch.device("cpu"))
    assert door.gradient(torch.ones(50, 2).double()).tolist() == [[-1, 0]] * 50
    with pytest.raises(tr.ModelError, match="out of memory"):
        run(tr.Problem(partial(model, room=0), 2, on_error="fail"))


def test_a_model_gets_a_bounded_batch():
    sizes = []

    def model(u):
        sizes.append(len(u))
        return u[:, 0]

    run = tr.Run(tr.Problem(model, 2000), "test", seed=0, device=torch.device("cpu"))
    u = torch.arange(4000).double()[:, None].expand(-1, 2000)
    assert run.evaluate(u).equal(u[:, 0])
    assert max(sizes) <= 1000
    assert len(run.result().evaluations.g) <= 1500


def on_the_cpu(u):
    assert u.device.type == "cpu"
    return 2 - u[:, 0]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="It needs CUDA.")
@pytest.mark.parametrize("method", ["subset", "form"])
def test_cuda_runs_send_other_processes_cpu_tensors(method):
    run = partial(tr.estimate, method=method, seed=0, device="cuda")
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        result = run(tr.Problem(on_the_cpu, 2, on_error="raise"), executor=pool)
    assert result.samples.u.is_cuda
    assert result.pf == pytest.approx(run(tr.Problem(lambda u: 2 - u[:, 0], 2)).pf)


def test_a_solver_that_is_ill_conditioned_far_out_is_not_stopped():
    def model(u):
        return (3 - u[:, 0]).where(u[:, 0] > -6, 1e12 * (1 + len(u) % 7))

    class FarOut(tr.Estimator):
        def forward(self, run):
            for _ in range(5):
                u = torch.randn(30, run.dim, generator=run.generator, dtype=torch.float64)
                u[0, 0] = -7
                run.evaluate(u)
            yield tr.Estimate(1e-3, converged=True)

    result = tr.estimate(tr.Problem(model, 2), FarOut(), seed=0)
    assert (result.status, result.warnings) == ("converged", [])
    assert result.n_calls > 151  # The far point was asked for again.
