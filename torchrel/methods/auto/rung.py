"""One rung of the ladder: learn an account, search for what it misses, and check it."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace

import torch

from torchrel.methods.auto.accounts import Account, Values
from torchrel.methods.auto.checks import Plan, Tally
from torchrel.methods.auto.findings import checked_estimate, unchecked_estimate
from torchrel.methods.auto.frame import Slopes
from torchrel.methods.auto.integrator import Integrator
from torchrel.methods.auto.leads import Finding, thin
from torchrel.methods.auto.pool import CERTAIN, Pool
from torchrel.methods.auto.search import Search, horizon_for
from torchrel.runtime.estimate import Estimate

# Stopping as soon as the CoV dips under the target would favour runs that read it low.
_AIM = 0.9
# Shares of that CoV: for errors too rare for any check to show, and for the pool's own sampling.
_UNSEEN, _POOLED = 0.4, 0.45
# So many calls show, with a chance of 95%, an error that would spoil one in eight.
_LEAST_CHECKED = 24
# An account's price is the calls that a check of it would need for a CoV of 5%. Under the first
# it is worth searching around, and over the last the sampler of the top rung is cheaper.
_PROMISING, _DEAR, _HOPELESS = 100, 400, 3000
# Until a first estimate, the search reaches out to a probability of about 1e-9.
_FIRST_HORIZON = 6.5
# Each further mode, and each large fall in the estimate, starts the search again.
_MOST_SEARCHES = 4
# Calls that a repeated search needs, and rounds that a poor fit or a poor pool is forgiven.
_ROOM_TO_REPEAT, _POOR_FITS = 200, 2
# After so many calls the regions move little, and looking for them is most of a round's time.
_LONG_RUN = 400
# A small check has too few labels to show an error that its values do: so many times the expected.
_FEW_LABELS, _OVERCONFIDENT = 100, 1.6


class Stuck(Exception):
    """An account has failed its test. The message says how."""


class Blind(Stuck):
    """No failure is in sight."""


class Lost(Stuck):
    """There is a failure region that no account is likely to follow."""


@dataclass
class Rung:
    """Works with one account until its checks meet the target.

    Attributes:
        sortable: Tells, for a few calls, whether an account of sorted inputs could follow.
        fault: Why the account was given up, if the budget had no room for another. It then stays.
    """

    account: Account
    search: Search
    target_cov: float
    sortable: Callable[[], bool]
    fault: str | None = None
    _prices: list[float] = field(default_factory=list)
    _surprises: int = 0
    _overlooked: int = 0
    _poor_pools: int = 0
    _searches: int = 0
    _blind_rounds: int = 0
    _price_at_search: float = 0.0

    def __post_init__(self) -> None:
        self._run, self._aim = self.account.event.run, _AIM * self.target_cov
        self._paid_at_search = self.account.event.calls.paid
        self._integrator = Integrator(self._run.generator)
        self._tally, self._horizon = Tally(_UNSEEN * self._aim), _FIRST_HORIZON

    def estimates(self) -> Generator[Estimate, None, Estimate]:
        while True:
            if (pool := self._integrate()) is None:
                self._grope()
                continue
            price = Plan(pool).calls_for(0.05)
            self._run.log(calls_to_check=price)
            yield self._doubted(self._best(pool), pool)
            if self._searched_too_soon(price):
                self.search.reached, self.search.wary = 0.0, True
                self._searches -= 1
            searched = not self.search.due(self._horizon)
            if not searched and self._ready_to_search(price):
                self._search(price)
                continue
            self._prices.append(price)
            learning = not self._judge(searched)
            if learning or price > (_HOPELESS if self._stalled(2) else 7 * self._size):
                Plan(pool, learning=True).check(self.account, self._run.affordable(self._size))
                continue
            self._check(pool := self._sharpened(pool, size := self._check_size(pool)), size)
            if self._tally.cov <= self._aim and self._tally.size >= self._least_checked:
                self._judge_thickness(ask=self._run.remaining > _ROOM_TO_REPEAT)
                estimate = checked_estimate(self.account, pool, self._tally, done=True)
                yield (estimate := self._doubted(estimate, pool))
                return estimate

    @property
    def _size(self) -> int:
        """The calls of a round that learns: a few for each coordinate, and more as they mount."""
        frame, calls = self.account.frame, self.account.event.calls
        size = max(10 + min(frame.rank if frame.exact else 14, 20), calls.paid // 6)
        # A small budget is spread over several rounds, since each learns from the last.
        return int(max(min(size, self._run.remaining / 3), 6))

    def _integrate(self) -> Pool | None:
        self.account.fit()
        settled = bool(self._prices) and self._prices[-1] < _PROMISING and bool(self._tally.checks)
        settled |= self.account.event.calls.paid > _LONG_RUN and len(self._prices) % 2 == 1
        # The doubts of a poor account reach far in, where calls would teach it little.
        edge = 2.5 if self._prices and self._prices[-1] < _HOPELESS / 3 else 1.0
        pool = self._integrator(self.account, edge, afresh=not settled)
        if pool is None or (pf := pool.below(0)) == 0:
            return None
        self._horizon, self._blind_rounds = horizon_for(pf), 0
        self.account.focus(self._horizon)
        # Checks that missed a part of the region are biased, and the account now knows better.
        if self._tally.contradicts(pool.below(-1), pool.below(1)):
            self._tally.checks.clear()
        return pool

    def _best(self, pool: Pool) -> Estimate:
        unchecked = unchecked_estimate(self.account, pool)
        if self._tally.cov < (unchecked.cov or math.inf):
            return checked_estimate(self.account, pool, self._tally, done=False)
        return unchecked

    def _doubted(self, estimate: Estimate, pool: Pool) -> Estimate:
        doubts, strays = estimate.warnings, self.search.strays
        if self.fault is not None:
            doubts += (
                f"The surrogate is in doubt, since {self.fault}, and the budget has no room for a "
                "method that does without it. Raise max_calls.",
            )
        # Strays are mostly poor extrapolation, but less often where a mode was hidden.
        if self.search.modes_found and strays is not None and pool.clear_of(strays).any():
            doubts += (
                "The model has several failure modes, and the search met a failure that it could "
                "not trace to any, so pf may be too low. Give the modes as a system, or compare "
                "nis.",
            )
        return replace(estimate, warnings=doubts)

    def _searched_too_soon(self, price: float) -> bool:
        """A blurred account hides much from a search, and excuses what it does find."""
        if self.account.frame.few or self.search.wary or self._run.remaining < _ROOM_TO_REPEAT:
            return False
        then = self._price_at_search
        return then > _PROMISING and price / self.account.doubt < min(then / 4, _DEAR)

    def _ready_to_search(self, price: float) -> bool:
        """Whether the account knows its own region well enough for the search to avoid it."""
        rounds, frame = len(self._prices), self.account.frame
        # In a larger space, wild errors come more often from too few points than from a jump.
        jumps = self.account.wild and (frame.few or not frame.exact)
        if jumps or self.account.event.calls.warm or self.search.wary:
            return True
        return rounds >= (1 if price < _PROMISING else 2 if frame.few else 3)

    def _search(self, price: float) -> None:
        self._prices, self._searches = [], self._searches + 1
        # The doubt is a round old, and mostly tells of errors that the account has since mended.
        self._price_at_search = price / self.account.doubt
        self._paid_at_search = self.account.event.calls.paid
        if self._searches > _MOST_SEARCHES:
            self._give_up(Stuck("its estimate would not settle"))
        if not isinstance(self.account, Values):
            return self.search.closely(self.account.frame, self._horizon)
        finding = self.search.test(self.account, self._horizon)
        if finding is Finding.POLE:
            self._give_up(Lost("the margin has a pole, with a thin band of failure beside it"))
        elif finding is Finding.PUZZLE:
            self._give_up(Stuck("the search met a margin that has no slope to follow"))
        elif finding is Finding.MODE:
            self.search.decisions.append("Found a further mode, learnt it, and searched again.")
            self.search.reached = 0.0
            self.search.modes_found += 1
            if self.fault is not None:  # there is no budget to search again
                self.search.reached = self._horizon
            if isinstance(self.account.frame, Slopes):
                self._give_up(Stuck("the search found a mode in other directions"))
        elif self.account.wild and self.account.frame.few:
            self._give_up(Stuck("the margin jumps"))
        return None

    def _grope(self) -> None:
        """With no failure in sight, search, and try where the account is lowest."""
        self._blind_rounds += 1
        if self.account.wild and not self.account.frame.exact:
            self._give_up(Stuck("its directions do not explain the margin"))
        if self._blind_rounds > 4:
            self._give_up(Blind("it saw no failure anywhere"))
        if self.search.due(self._horizon) and self._blind_rounds >= 2 - self.account.frame.few:
            self._search(math.inf)
        else:
            lowest = self._integrator.lowest
            assert lowest is not None
            self.account.event.evaluate(lowest[: self._run.affordable(self._size // 2)])

    def _judge(self, searched: bool) -> bool:
        """Whether the account is fit to check. One that is wrong, or stays poor, is given up."""
        account, price, frame = self.account, self._prices[-1], self.account.frame
        calls, smooth = account.event.calls, isinstance(account, Values)
        if not frame.exact and (account.wild or (price > _DEAR and self._stalled(2))):
            self._give_up(Stuck("its directions do not explain the margin"))
        if len(self._prices) > 1 and min(self._prices) > _HOPELESS and self.sortable():
            self._give_up(Stuck("its inputs can be sorted"))
        # A margin of sorted inputs stays rough, and is still cheaper than the top rung.
        bearable = _HOPELESS / 3 if calls.order is None else _HOPELESS
        price = price if calls.order is None else min(self._prices[-_POOR_FITS:])
        allowance = 2 * bearable * max(1, (0.05 / self.target_cov) ** 2)
        # Checks that keep being overturned would go on for ever, however cheap each looks.
        if searched and calls.paid - self._paid_at_search > allowance:
            self._give_up(Stuck("its checks would not agree"))
        fair_trial = calls.paid > 200 + 20 * min(frame.rank, 20)
        if self._searches > 1 and fair_trial and price > _HOPELESS:
            self._give_up(Stuck("its estimate would not settle"))
        # A search that keeps starting again must not keep a poor account alive.
        if not searched and not (self.search.modes_found and calls.paid > 40 * frame.rank + 200):
            return False
        if overlooks := frame.exact and self._overlooks_a_failure():
            # Only the top rung comes after sorting, so a poor fit there earns another round.
            self._overlooked += 1
            if calls.order is None or self._overlooked > _POOR_FITS:
                self._give_up(Stuck("it cannot explain a failure that was seen"))
        self._judge_thickness(ask=False)
        rough = smooth and self.search.rough
        if self._surprises >= (1 if rough else 2 if self.search.modes_found else 3):
            self._give_up(Stuck("true calls contradicted it"))
        dear = price > _PROMISING and self._stalled(1 if rough else 2)
        if smooth and frame.few and (dear or (rough and price > _DEAR)):
            self._give_up(Stuck("the margin is too rough"))
        if (calls.paid > allowance and price > _DEAR) or (
            price > bearable and self._stalled(3) and fair_trial
        ):
            self._give_up(Stuck("more calls did not sharpen it"))
        return searched and not (overlooks and calls.order is not None)

    def _judge_thickness(self, *, ask: bool) -> None:
        event, axes = self.account.event, self.account.frame.axes
        if not isinstance(self.account, Values) and thin(event, axes, self._horizon, ask=ask):
            self._give_up(
                Lost("its failure region is a band or an island, which labels trace badly")
            )

    def _overlooks_a_failure(self) -> bool:
        """Whether a failure within the horizon is taken as safe, and is not just past an edge."""
        known, axes = self.account.event.known(), self.account.frame.axes
        near = known.u[known.failed & ((known.u @ axes.T).norm(dim=1) < self._horizon)]
        if not len(near):
            return False
        missed = self.account.guess(near).score > CERTAIN
        gaps = torch.cdist(near[missed] @ axes.T, near[~missed] @ axes.T)
        apart = near[missed][(gaps > 0.7).all(1)]
        return bool(len(apart) and (self.account.margin(1.1 * apart) > 0).any())

    def _give_up(self, reason: Stuck) -> None:
        if self.fault is None:
            raise reason

    def _stalled(self, rounds: int) -> bool:
        """Whether the last few rounds have failed to take a third off the price."""
        prices = self._prices
        return len(prices) > rounds and min(prices[-rounds:]) > 0.67 * min(prices[:-rounds])

    @property
    def _least_checked(self) -> int:
        return _LEAST_CHECKED * (1 + (self.account.wild or self.search.rough or self.search.wary))

    def _check_size(self, pool: Pool) -> int:
        # The pool's own error takes a part of the precision, and one more round costs more than
        # a few calls too many.
        wanted = self._tally.calls_to(0.97 * self._aim, Plan(pool)) / (1 - _POOLED**2)
        # While the account still improves, several small checks cost less than a large one.
        most = self._size * (3 if self._stalled(2) else 1.5)
        size = max(min(wanted, most), self._least_checked - self._tally.size, _LEAST_CHECKED / 2)
        return math.ceil(min(size, max(self._size, self._run.remaining / 2)))

    def _sharpened(self, pool: Pool, size: int) -> Pool:
        """A pool whose own error is small beside that of a check of this size."""
        cov = max(self._aim, math.sqrt(Plan(pool).calls_for(1.0) / size))
        pool = self._integrator.sharpened(pool, _POOLED * cov)
        # One heavy sample can spoil a pool, and another costs no calls.
        self._poor_pools += pool.size_for(2 * cov) > len(pool.u)
        if self._poor_pools > _POOR_FITS:
            self._give_up(Lost("its failure region is too intricate to integrate"))
        return pool

    def _check(self, pool: Pool, size: int) -> None:
        doubt = self.account.doubt
        check = Plan(pool).check(self.account, self._run.affordable(size))
        if self._tally.upset_by(check):
            self._surprises += 1
            self._tally.checks.clear()
        elif size >= _FEW_LABELS or self.account.doubt < _OVERCONFIDENT * doubt:
            self._tally.checks.append(check)
