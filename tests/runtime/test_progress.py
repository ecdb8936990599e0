"""A long run says how it is going, even to a pipe or a log."""

import time

import pytest

import torchrel as tr
from torchrel.runtime import callbacks


@pytest.mark.parametrize(
    ("progress", "pause", "shown"), [(None, 0.01, True), (False, 0.01, False), (None, 600, False)]
)
def test_a_log_gets_lines_during_a_long_round(progress, pause, shown, monkeypatch, capsys):
    monkeypatch.setattr(callbacks, "_FIRST_PAUSE", pause)
    problem = tr.Problem(lambda u: time.sleep(0.2) or -u[:, 0], 1)
    tr.estimate(problem, "mc", seed=0, max_calls=200, progress=progress)
    printed = capsys.readouterr()
    assert ("torchrel mc: " in printed.err, printed.out) == (shown, "")
