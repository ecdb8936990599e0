"""Solvers that go wrong now and then, which several files of tests share."""

import math
import random
import zlib

from scipy import stats

import torchrel as tr
from torchrel.study.study import Study

INPUTS = {"R": tr.Normal(mean=400, std=30), "S": tr.Normal(mean=200, std=30)}
PF = stats.norm.sf(200 / math.hypot(30, 30))


class Flaky:
    """It goes wrong at random, or if ``always``, each time that it meets the same point."""

    def __init__(self, seed=0, wrong=lambda draws: None, rate=0.05, always=False):
        self.draws, self.wrong, self.rate, self.always = random.Random(seed), wrong, rate, always
        self.calls = self.losses = 0
        self.journal_id = "rod"

    def __call__(self, R, S):
        luck = zlib.crc32(repr((R, S)).encode()) / 2**32 if self.always else self.draws.random()
        self.calls, self.losses = self.calls + 1, self.losses + (luck < self.rate)
        return self.wrong(self.draws) if luck < self.rate else R - S


def rod(model, **options):
    return tr.Problem(model, INPUTS, call="scalar", **options)


# Each point is lost the first time that it is met, if it lies under -1.
SOLVER = """
case $(awk "BEGIN { print ($1 > 1) + 2 * ($1 < -1) }") in
  1) echo '*** NO EQUILIBRIUM'; exit 9 ;;
  2) mkdir "$(dirname "$0")/seen$1" && exit 3 ;;
esac
echo 1
"""


def assert_counted_apart(folder, **where):
    (folder / "solve.sh").write_text(SOLVER)
    command = {"command": "sh solve.sh {{x}}", "collapse": "NO EQUILIBRIUM", "scratch": "scratch"}
    inputs = {"x": {"dist": "normal", "mean": 0, "std": 1}}
    problem = {"inputs": inputs, "limit_state": command, "retries": 1, "on_error": "safe"}
    config = {"problem": problem, "method": "mc", "seed": 0, "max_calls": 40, **where}
    result = Study.from_config(config, folder).run()
    u = result.evaluations.u
    assert result.pf == (u > 1).double().mean() > 0
    assert result.n_collapses == (u > 1).sum()
    assert result.n_lost >= (u < -1).sum() > 0
    return result
