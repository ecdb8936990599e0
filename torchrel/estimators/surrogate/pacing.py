"""What the next round should hold: a function of the state alone, and the loop's settings."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchrel.niching.slopes import FEW, MANY

#: Stopping as soon as the CoV dips under the target would favour runs that read it low.
AIM = 0.98
#: A share of the target CoV, for errors too rare for a small check to show.
FLOOR = 0.4
# So many calls show, with a chance of 95%, an error that would spoil one in eight.
_LEAST_CHECKED = 24
# A check may hold this share of the calls so far, so rounds grow with the logarithm of the calls.
_GROWTH = 0.35
# Calls needed, for a CoV of 5%: so few that nothing could do better, and so many that chains would.
_CHEAP, _HOPELESS = 60, 30_000
# The round from which chains may take over, by which it should be done, and the last.
_FAIR_TRIAL, _LATE, _LAST_ROUND = 18, 36, 57
_EARLY_TRIAL, _MOST_BLIND = 12, 6
# The rounds that leads may have to themselves, and that they wait for a blurred surrogate.
_LEADS_ALONE, _HEAD_START = 3, 3
_HUNDREDS = 200


@dataclass(frozen=True)
class State:
    """All that the choice rests on.

    Attributes:
        planned: The last round for which the surrogates were fitted.
        paid: The calls so far that surrogates have learnt from.
        needs: For each plan so far, the calls that it alone would need for a CoV of 5%.
        lacking: The calls that the latest would need to bring the pooled checks to their target.
        checked: The calls of checks that count.
        found: Whether checks have met enough true failures to give pf's size.
        informed: Whether true failures bear out the latest surrogate.
        rough: Whether a sharp surrogate has missed a failure, or the search a mode.
        sloped: Whether the margin has a slope that chains could follow.
        directions: How many the gradients have shown, unless those have held a further one.
        blind: The rounds in a row with no failure in sight.
        relapsed: Whether the latest surrogate's plan is far from the best.
        suspect: Whether it also claims more probability than the checks have found.
        probed: Whether the last round tried such a plan.
        searching: Whether a search or a lead is open.
    """

    inputs: int
    batch: int
    sloped: bool = True
    informed: bool = False
    rounds: int = 0
    planned: int = 0
    paid: int = 0
    remaining: float = math.inf
    needs: tuple[float, ...] = ()
    lacking: float = 0.0
    checked: float = 0.0
    found: bool = False
    rough: bool = False
    noisy: bool = False
    directions: int = 0
    blind: int = 1
    relapsed: bool = False
    suspect: bool = False
    probed: bool = False
    searching: bool = False
    search_due: bool = False
    search_age: int = 0

    @property
    def unchecked(self) -> float:
        return _LEAST_CHECKED * (1 + 2 * self.rough) - self.checked

    @property
    def finished(self) -> bool:
        """Whether the checks are."""
        return self.lacking <= 0 and self.unchecked <= 0


class Round(NamedTuple):
    """The calls of the best plan and of one that has relapsed, and whether to do the rest."""

    check: int = 0
    probe: int = 0
    noise: bool = False
    search: bool = False
    challenge: bool = False
    differentiate: bool = False
    follow: bool = False
    grope: bool = False
    chains: bool = False


def next_round(state: State) -> Round:
    """An empty one, with no search open, is the end."""
    needs = state.needs
    due = state.search_due and not state.searching and state.rounds < _LAST_ROUND - 7
    if _adrift(state):
        return Round(chains=True)
    if state.blind:
        groping = not (due or state.searching) and state.blind <= _MOST_BLIND
        return Round(search=due, grope=groping)
    if state.finished:
        return Round(search=due, probe=_least(state) * (state.suspect and not state.probed))
    expensive, stalled = needs[-1] > _CHEAP, len(needs) > 3 and needs[-1] > needs[-3] / 2
    # The search should know the surrogate's own region, so as to avoid it.
    ready = (
        state.batch > 1
        or len(needs) > 3
        or (state.informed and not expensive)
        or (len(needs) > 2 and (state.inputs <= FEW or not state.found))
    )
    return Round(
        check=_check_size(state),
        probe=_least(state) * state.relapsed,
        noise=(len(needs) > 1 or state.inputs > MANY)
        and min(*needs[-2:], state.remaining) > 4 * _CHEAP,
        search=due and ready,
        # A blurred surrogate's misses are no news, and the next check draws around them anyway.
        follow=needs[-1] < 8 * _CHEAP and state.rounds < _LATE,
        challenge=expensive and len(needs) > 2 - (state.inputs > MANY),
        differentiate=(
            (state.inputs > MANY and needs[-1] > state.inputs + 100)
            or (stalled and min(needs[-2:]) > 2 * state.inputs + 200)
        )
        and state.rounds < _LATE,
    )


def pursues(state: State) -> bool:
    """Whether to take up leads. A surrogate that is still learning may yet explain them."""
    if state.blind or state.finished:
        return not (state.informed and state.search_due and state.searching)
    if not state.informed:
        return len(state.needs) > 3 + 4 * state.noisy
    sharp = state.needs[-1] <= _CHEAP or state.search_age > _HEAD_START
    return sharp and not (state.search_due and state.searching)


def waits(state: State) -> bool:
    """Whether the open leads should have the round alone, since they may outdate any check."""
    wanted = state.lacking > 0 or not state.checked
    steady = state.checked and state.needs[-1] > 4 * _CHEAP
    last = state.remaining < 100  # the estimate must be up to date when the budget ends
    due = wanted and (steady or state.rounds - state.planned >= _LEADS_ALONE)
    return state.searching and not due and state.batch == 1 and not (last or _adrift(state))


def _adrift(state: State) -> bool:
    """Whether chains would do better. They must start early, since they take some forty rounds."""
    if not state.sloped or state.inputs <= MANY:
        return False
    # With hundreds of inputs, gradients that keep finding new directions will never end.
    # But checks that lack less than one gradient's calls are nearly done.
    if state.inputs > _HUNDREDS and _EARLY_TRIAL <= state.rounds <= _EARLY_TRIAL + 4:
        return (state.directions >= FEW and state.lacking > state.inputs) or not state.checked
    tried = len(state.needs) >= _FAIR_TRIAL - 4 and state.rounds < _FAIR_TRIAL + 8
    idle = not (state.searching or state.blind or state.checked)
    return tried and idle and (min(state.needs[-4:]) > _HOPELESS or not state.found)


def out_of_rounds(state: State) -> bool:
    return state.rounds >= _LAST_ROUND


def _least(state: State) -> int:
    return 10 + min(state.inputs, 14)


def _check_size(state: State) -> int:
    least = _LEAST_CHECKED if state.needs[-1] < _CHEAP / 10 else _least(state)
    # A check may lead nowhere, or be outdated by the search.
    unsettled = state.search_due or not state.found
    most = max(least, (0.1 if unsettled else _GROWTH) * state.paid)
    if state.needs[-1] > 20 * min(state.needs[-2:]) > _CHEAP:  # the next fit may well recover
        most = least
    elif state.rounds > _FAIR_TRIAL and state.lacking < _HOPELESS:
        most = max(most, min(3 * state.lacking / max(_LATE - state.rounds, 3), state.paid))
    size = max(1.1 * state.lacking, state.unchecked, 12, most / 10)
    size = size if size < 1.5 * most else most
    # A small budget is spread over several rounds, since each learns from the last.
    return math.ceil(min(size, max(state.remaining / 3, 8)))
