"""The least and the greatest probability of failure, over parameters known only within ranges."""

from collections.abc import Mapping
from typing import Any

from torchrel.problem.problem import Problem
from torchrel.questions.aim import Aim
from torchrel.questions.answers import Bounds
from torchrel.questions.family import Family, Reading, Steps, summed_up
from torchrel.questions.optimum import Optimum
from torchrel.questions.parameters import Space, read_ranges
from torchrel.questions.question import Question
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.documents import Json

# The points of a scan, by the surrogate and by true estimates, and the calls of a survey at each.
_SKETCHED = 25
_ESTIMATED = 9
_SURVEY_CALLS = 6
# Both ends may miss, so each interval is wider than their 95% together.
_LEVEL = 0.95**0.5


def bounds(
    problem: Problem,
    ranges: Mapping[str, tuple[float, float]],
    *,
    target_cov: float = 0.05,
    **run: Any,
) -> Bounds:
    """The least and the greatest pf over a box of up to ten parameters. Either may lie inside it.

    Example::

        tr.bounds(problem, {"load.mean": (190, 210)}).high

    Args:
        ranges: Each parameter's lowest and highest value, such as ``{"load.mean": (90, 110)}``.
        target_cov: That of the pf at each end.
        run: ``seed``, ``max_calls``, ``journal`` and the other run arguments of ``estimate``.
    """
    return Bounds(BoundsQuestion(ranges, target_cov).ask(bounds, problem, run))


class BoundsQuestion(Question):
    name = "bounds"

    def __init__(self, ranges: Any, target_cov: float) -> None:
        super().__init__(Space(read_ranges(ranges)), target_cov)
        self.ranges = self.space.ranges
        self.blank = {"low": None, "high": None}

    def solve(self, family: Family, answer: Json) -> Steps[Estimate]:
        aim = Aim({}, self.target_cov)
        taken: list[Reading] = []
        ends = {
            "high": Optimum(family, lambda reading: reading.beta, aim, True, taken),
            "low": Optimum(family, lambda reading: -reading.beta, aim, True, taken),
        }

        def note(readings: list[Reading]) -> None:
            known = [r for r in (*taken, *readings) if r.whole.pf]
            if known:
                answer.update({end: _stored(min(known, key=ends[end].merit)) for end in ends})

        family.watch = note
        points = self.space.scan(min(13 * len(self.ranges), _SKETCHED))
        family.survey(points, [None], _SURVEY_CALLS * len(points))
        # The greatest pf may lie in a mode that only a survey or a search would show.
        if family.smooth and family.sketchable:
            scan = [family.sketched(point, [None]) for point in points]
        else:
            count = max(_ESTIMATED, min(2 ** len(self.ranges) + 1, _SKETCHED))
            scan = yield from ends["high"].scan(self.space.scan(count))
        found = []
        for optimum in ends.values():
            found.append((yield from optimum.find(scan)))
        # The search for one end may have passed the other, where pf hardly changes.
        high, low = sorted(found, key=ends["high"].objective)
        answer.update(low=_stored(low), high=_stored(high))
        labelled = {"The greatest": high.whole, "The least": low.whole}
        return summed_up(high.whole, labelled)


def _stored(reading: Reading) -> Json:
    return {
        "pf": reading.whole.pf,
        "at": reading.point,
        "interval": reading.whole.interval(_LEVEL),
    }
