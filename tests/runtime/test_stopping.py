"""SIGTERM, and what becomes of the program and of its solvers."""

import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

import torchrel as tr
from tests.problem.test_external import alive, wait_until
from torchrel.study.executor import open_executor

# One process loads torch, and forks for each case.
SCRIPT = """
import atexit, os, signal, sys
import torchrel as tr

def model(x):
    print("call", file=log)
    signal.raise_signal(signal.SIGTERM)
    return 1.0

problem, _ = tr.Problem(model, 1, call="scalar"), tr.estimate
for case, runs in (("next", 2), ("last", 1), ("own", 2)):
    if child := os.fork():
        print(case, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    log = open(case, "w")
    atexit.register(print, "tidied", file=log)
    if case == "own":
        signal.signal(signal.SIGTERM, lambda *_: print("handled", file=log))
    for _ in range(runs):
        print(tr.estimate(problem, "mc", max_calls=1).details.get("interrupted"), file=log)
    break
"""
HANGS = """
trap 'sleep 0.2; touch "$1.tidy"; exit' TERM
(sleep 600 & echo $! > "$1.new"; mv "$1.new" "$1")
sleep 600 & wait
"""


def test_sigterm_lets_one_estimate_return_and_then_ends_the_program(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["next", "-15", "last", "-15", "own", "0"], done.stderr
    logs = {case: (tmp_path / case).read_text().split() for case in ("next", "last", "own")}
    assert logs["next"] == logs["last"] == ["call", "SIGTERM", "tidied"]
    assert logs["own"] == ["call", "handled", "None"] * 2 + ["tidied"]


@pytest.mark.parametrize("crash", [False, True], ids=["stopped", "another worker dies"])
def test_a_pools_solver_gets_its_sigterm_and_leaves_no_child(crash, tmp_path):
    (tmp_path / "hang.sh").write_text(HANGS)
    orphan = tmp_path / "orphan"
    command = tr.Command(["sh", "hang.sh", orphan], folder=tmp_path, scratch=".")
    with open_executor(workers=2) as pool:
        pool.submit(command)
        wait_until(orphan.exists)
        if crash:
            assert pool.submit(partial(os._exit, 1)).exception(60)
    wait_until(Path(f"{orphan}.tidy").exists)
    wait_until(lambda: not alive(int(orphan.read_text())))


def test_a_python_models_own_child_ends_with_its_worker():
    with open_executor(workers=2) as pool:
        child = pool.submit(os.spawnlp, os.P_NOWAIT, "sleep", "sleep", "600").result(60)
    try:
        wait_until(lambda: not alive(child))
    finally:
        if alive(child):
            os.kill(child, signal.SIGKILL)


def test_a_pool_with_cancelled_tasks_stops_quietly(caplog):
    with open_executor(workers=2) as pool:
        waiting = [pool.submit(time.sleep, 600) for _ in range(20)]
        assert waiting[-1].cancel()
    assert not caplog.records
