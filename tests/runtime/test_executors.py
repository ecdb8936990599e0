"""Models on threads, processes and a Dask cluster."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import cloudpickle
import numpy as np
import psutil
import pytest

import torchrel as tr
from tests.runtime.rod import assert_counted_apart
from tests.support import Counted, half_space, tensor
from torchrel.study.executor import open_executor
from torchrel.study.study import Study


def dies_once(marker):
    """A problem whose model kills the first worker that meets a failure."""
    home = os.getpid()

    def model(x):
        if x > 2.5 and os.getpid() != home and not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return 2.5 - x

    return tr.Problem(model, {"x": tr.Normal(mean=0, std=1)}, call="scalar")


def assert_survives_a_death(executor, marker):
    run = partial(tr.estimate, dies_once(str(marker)), "subset", level_size=100, seed=0)
    result = run(executor=executor)
    assert marker.exists()
    assert result.n_errors == 0
    assert (str(result), result.history) == (str(run()), run().history)


def test_a_lost_local_worker_is_retried(tmp_path):
    with open_executor(workers=2) as pool:
        assert_survives_a_death(pool, tmp_path / "died")


def test_a_standard_process_pool_takes_a_closure_and_is_replaced_when_broken(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_survives_a_death(pool, tmp_path / "died")


def test_a_dask_cluster_with_a_worker_killed_equals_the_serial_run(tmp_path):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        with Client(cluster) as client:
            assert_survives_a_death(client, tmp_path / "died")
        problem = {"inputs": {"x": {"dist": "normal", "mean": 0, "std": 1}}}
        problem["limit_state"] = {"command": "echo {{x}}"}
        config = {"problem": problem, "method": "mc", "seed": 0, "max_calls": 20}
        remote = Study.from_config(config | {"scheduler": cluster.scheduler_address}, tmp_path)
        assert str(remote.run()) == str(Study.from_config(config, tmp_path).run())
        assert_counted_apart(tmp_path, scheduler=cluster.scheduler_address)


def test_a_model_that_kills_every_worker_ends_the_run():
    problem = tr.Problem(lambda u: os._exit(1), 1, call="scalar", on_error="fail")
    with open_executor(workers=2) as pool, pytest.raises(tr.ModelError, match="as a Command"):
        tr.estimate(problem, "mc", max_calls=4, executor=pool)


@pytest.mark.parametrize("workers", [1, 5])
def test_a_batch_that_raises_costs_the_same_on_any_number_of_workers(workers):
    def model(u):
        if (u < -2).any():
            raise ArithmeticError("diverged")
        return 1.5 - u[:, 0]

    run = partial(tr.estimate, tr.Problem(model, 1), "mc", target_cov=0.2, seed=0)
    with ThreadPoolExecutor(workers) as threads:
        assert str(run(executor=threads)) == str(run())


def test_calls_do_run_at_once():
    together = threading.Barrier(8, timeout=60)
    problem = tr.Problem(lambda u: together.wait() + 1.0, 1, call="scalar", on_error="raise")
    with ThreadPoolExecutor(8) as threads:
        assert tr.estimate(problem, "mc", max_calls=16, executor=threads).n_calls == 16


def test_gradients_come_from_workers_and_from_the_journal(tmp_path):
    class Slopes(tr.Estimator):
        def forward(self, run):
            yield tr.Estimate(0.0, details={"slopes": run.gradient(tensor([[1, 2], [3, 4]]))})

    model = Counted(lambda u: u.prod(1))
    run = partial(tr.estimate, tr.Problem(model, 2), Slopes(), journal=tmp_path / "run.db")
    with open_executor(workers=2) as pool:
        assert run(executor=pool).details == run().details == {"slopes": [[2, 1], [4, 3]]}
    assert model.points == 0


def test_a_studys_workers_import_its_model_and_end_with_it(tmp_path):
    (tmp_path / "beside.py").write_text("LIMIT = 1.5")
    (tmp_path / "model.py").write_text(
        "import beside, threading\nlock = threading.Lock()\n"
        "def margin(x):\n    with lock:\n        return beside.LIMIT - x[:, 0]"
    )
    problem = {"inputs": 1, "limit_state": {"python": "model.py:margin"}, "call": "numpy"}
    config = {"problem": problem, "method": {"name": "mc", "target_cov": 0.2}, "seed": 0}
    before = psutil.Process().children()
    parallel = Study.from_config(config | {"workers": 2, "journal": "run.db"}, tmp_path).run()
    assert str(parallel) == str(Study.from_config(config, tmp_path).run())
    assert (tmp_path / "run.db").exists()
    new = [child for child in psutil.Process().children() if child not in before]
    assert all("resource_tracker" in " ".join(child.cmdline()) for child in new)


def test_bad_executors_are_refused_before_any_call():
    model, lock = Counted(half_space().limit_state), threading.Lock()
    with pytest.raises(tr.InputError, match="ProcessPoolExecutor"):
        tr.estimate(tr.Problem(model, 2), "mc", executor=8)
    with ThreadPoolExecutor(1) as closed:
        pass
    with pytest.raises(tr.InputError, match="Keep it open"):
        tr.estimate(tr.Problem(model, 2), "mc", executor=closed)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(tr.InputError, match="cannot be sent"),
    ):
        tr.estimate(tr.Problem(lambda u: lock and model(u), 2), "mc", executor=pool)
    assert model.points == 0


def test_dask_runs_an_edited_file_and_a_lost_scheduler_says_how_to_go_on(tmp_path):
    from distributed import Client, LocalCluster

    def study(limit):
        (tmp_path / "model.py").write_text(f"def margin(u):\n    return {limit} + 0 * u[:, 0]\n")
        problem = {"inputs": 1, "limit_state": {"python": "model.py:margin"}}
        return Study.from_config({"problem": problem, "method": "mc", "max_calls": 4}, tmp_path)

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        with Client(cluster) as client:
            for limit in (1, 25):
                assert (study(limit).run(executor=client).evaluations.g == limit).all()
        with pytest.raises(ConnectionError, match="journal"):
            study(1).run(executor=client)


def test_dask_gets_a_large_model_once():
    from distributed import Client, LocalCluster

    table, sizes = np.ones(500_000), []
    problem = tr.Problem(lambda u: table[0] - u[0], 1, call="scalar")
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, processes=False, **settings) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor(pure=False)
        submit = executor.submit
        executor.submit = lambda *task: sizes.append(len(cloudpickle.dumps(task))) or submit(*task)
        assert tr.estimate(problem, "mc", max_calls=20, executor=executor).n_calls == 20
    assert 0 < sum(sizes) < table.nbytes / 10


def test_a_forking_pool_after_torch_has_used_two_threads():
    script = """
import multiprocessing, torch, torchrel as tr
from concurrent.futures import ProcessPoolExecutor
torch.set_num_threads(2)
work = lambda: torch.ones(2_000_000).exp().sum()
work()
problem = tr.Problem(lambda u: 0 * work() + 1 - u[:, 0], 1)
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    print(tr.estimate(problem, "mc", max_calls=8, executor=pool).n_calls)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert done.stdout == "8\n", done.stderr
