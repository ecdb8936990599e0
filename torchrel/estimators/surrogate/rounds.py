"""The loop for one event: fit, sample on the surrogate, and then search or correct."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchrel.estimators.surrogate import proposal
from torchrel.estimators.surrogate.calibration import Calibration
from torchrel.estimators.surrogate.correction import Round, call_variance, rates_of
from torchrel.estimators.surrogate.fit import Fit
from torchrel.estimators.surrogate.members import distinct
from torchrel.estimators.surrogate.pool import Misses, Plan, Pool
from torchrel.estimators.surrogate.search import beyond
from torchrel.estimators.surrogate.selection import reranked, with_rivals
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.estimators.surrogate.state import PAST, Search, State
from torchrel.estimators.surrogate.steps import Steps
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.numerics import draws
from torchrel.numerics.special import ndtr, normal_log_prob
from torchrel.numerics.tensors import joined_columns, norms

# A failure that was missed keeps this share of its mass, since only its spot may have been learnt.
_REMEMBERED = 0.3
# A mixture lacks a failure whose importance weight is over so many times pf.
_UNCOVERED = 300.0
_LEAST_DRAWS_A_CALL = 10
_NOISE_POINTS = 12
_NOISE_STEP = 0.02


def rounds(
    state: State, search: nn.Module, correction: nn.Module, report: Callable[[State], None]
) -> Steps[State]:
    """Yield each round's points, report the state before each, and return the last state."""
    while not (state.converged or state.hopeless):
        state = planned(state, correction)
        report(state)
        if state.search_due:
            state = yield from _searched(state, search)
        elif state.plan is None:
            break
        elif state.suspect and state.noisy is None and state.counted:
            state = yield from _with_noise_measured(state)
        else:
            state = yield from _corrected(state, correction)
    return state


def planned(state: State, correction: nn.Module) -> State:
    """With a plan for the best surrogate that sees any failure, refitted to all the calls."""
    event = state.event
    ranking = list(state.ranking)
    mixture = None
    sampled_at = state.sampled_at
    for place, entrant in enumerate(state.ranking):
        ranking[place] = entrant = entrant.refitted(event, state.horizon)
        fit = entrant.fit
        if fit is None:
            continue
        fresh = len(event.calls) < SETTINGS.search_growth * sampled_at
        if place == 0 and fresh and state.mixture is not None:
            mixture = proposal.followed(event, fit, entrant.calibration, state.mixture, state.shown)
        if mixture is None:
            sampled_at = len(event.calls)
            mixture = proposal.searched(event, fit, state.design_points, state.failures_since(0))
            if mixture is not None:
                mixture = proposal.followed(event, fit, entrant.calibration, mixture, state.shown)
        if mixture is not None:
            ranking.insert(0, ranking.pop(place))
            break
    leader = ranking[0]
    fit = None if mixture is None else leader.fit
    misses = _misses(state, fit, leader.calibration, mixture)
    plan = Plan.of(event, fit, leader.calibration, mixture, *misses, state.shown)
    state = replace(
        state, ranking=tuple(ranking), mixture=mixture, sampled_at=sampled_at, plan=plan, pool=None
    )
    if plan is None:
        return state
    pool = plan.drawn()
    name = f"the surrogate was {leader.candidate.name if fit else 'none'}."
    said = [one for one in state.decisions if one.startswith("From call")]
    if not (said and said[-1].endswith(name)):
        state = replace(
            state, decisions=(*state.decisions, f"From call {event.run.n_calls}, {name}")
        )
    noise = 0.0
    if fit is not None:
        margins, scores, _ = fit.predict(pool.u[: SETTINGS.search_width])
        noise = leader.calibration.scale * float((margins / scores).abs().nanmedian().nan_to_num())
    return _with_pool(replace(state, noise=noise), pool, correction)


def _with_pool(state: State, pool: Pool, correction: nn.Module) -> State:
    variance = call_variance(pool, rates_of(correction, pool)) / pool.pf**2
    return replace(state, pool=pool, variance=variance)


def _misses(
    state: State, fit: Fit | None, calibration: Calibration, mixture: LowRankMixture | None
) -> tuple[Misses, Misses]:
    """The design points and true failures that a surrogate takes as safe, or its mixture lacks.

    A design point stands for the probability beyond its tangent plane. A failure stands for its
    mass in its own round, times that round's share of the calls since. It is missed in full if the
    mixture does not cover it or, in the latest rounds, if the surrogate takes it as safe. It is
    missed in part if only the surrogate of its own round did.
    """

    def unseen(u: Tensor) -> Tensor:
        if fit is None or not len(u):
            return u.new_ones(len(u)).bool()
        return calibration(fit.predict(u).score) < SETTINGS.missed_chance

    def uncovered(u: Tensor) -> Tensor:
        if mixture is None or not len(u):
            return u.new_ones(len(u)).bool()
        v = u[:, ~state.event.calls.roles.noise]
        return (normal_log_prob(v) - mixture.log_prob(v)).exp() > _UNCOVERED * largest

    largest = max([state.shown, *(one.claim for one in state.rounds[-1:])])

    centres = state.design_points
    # A tangent plane overstates a corner or an island, so the rounds since then take its place.
    ages = [
        len(state.rounds) - one.rounds for one in state.searches for _ in one.found.design_points
    ]
    masses = ndtr(-norms(centres)) / (1 + centres.new_tensor(ages)) ** 2
    unlearnt = unseen(PAST * centres)
    latest = state.rounds[-SETTINGS.memory :]
    parts = [(centres[:0], masses[:0])]
    calls = sum(len(one.points) for one in latest)
    for age, one in enumerate(reversed(state.rounds)):
        points = one.points
        failed = points.failed
        u = points.u[failed]
        shares = uncovered(u).double()
        if age < SETTINGS.memory:
            remembered = _REMEMBERED * (one.chances[failed] < SETTINGS.missed_chance).double()
            shares = shares.maximum(unseen(u).double()).maximum(remembered)
        else:
            calls += len(points)
        shares = shares * len(points) / calls
        parts.append((u[shares > 0], (one.masses[failed] * shares)[shares > 0]))
    return Misses(centres[unlearnt], masses[unlearnt]), Misses(*joined_columns(parts))


def _searched(state: State, search: nn.Module) -> Steps[State]:
    """After one search of the true model. A new mode starts the estimate afresh."""
    event = state.event
    fit = state.fit
    centres = state.design_points
    if fit is not None and len(centres):
        centres = centres[fit.margin(PAST * centres) > 0]
    noise = min(state.noise, SETTINGS.most_noise)

    def known(u: Tensor) -> Tensor:
        return beyond(u, centres).minimum(u.new_ones(len(u)) if fit is None else fit.margin(u))

    found = yield from search(event, known, noise, state.horizon, first=not state.searches)
    leader = state.ranking[0].candidate
    record = Search(found, state.horizon, state.noise, len(state.rounds), leader)
    state = replace(
        state,
        ranking=tuple(replace(entrant, fit=None) for entrant in state.ranking),
        searches=(*state.searches, record),
    )
    if not found.contradicts:
        return state
    calls = event.calls
    calls.gradients = distinct(
        torch.cat([calls.gradients, found.design_points * calls.roles.learnt])
    )
    said = ["The search found a new mode, which the surrogate had missed."]
    return replace(
        state,
        ranking=tuple(replace(entrant, fitted_at=0) for entrant in state.ranking),
        sampled_at=0,
        first_counted=len(state.rounds),
        precision=0.0,
        decisions=(*state.decisions, *said * len(found.design_points)),
    )


def _with_noise_measured(state: State) -> Steps[State]:
    """Repeats some calls a very short step away, over which only noise moves a margin much."""
    before = state.rounds[-1].points[:_NOISE_POINTS]
    moves = draws.directions(state.event.run.generator, *before.u.shape)
    after = yield before.u + _NOISE_STEP * moves * state.event.calls.roles.learnt
    change = float((after.g - before.g).abs().nan_to_num(0.0, 0.0).median())
    return replace(state, noisy=change > state.noise / 3)


def _corrected(state: State, correction: nn.Module) -> Steps[State]:
    """After one round of true calls, which correct the pool's integral and judge the surrogates."""
    assert state.plan is not None
    assert state.pool is not None
    ranking = state.ranking
    if state.variance > SETTINGS.sharp_variance and (len(state.rounds) > 1 or state.searches):
        ranking = with_rivals(ranking, state.event, state.horizon)
    pool = state.pool
    if state.counts:
        size = _affordable_size(state)
        variance = max(state.variance / size + size**-2, state.target_cov**2 / 2) * pool.pf**2
        pool = state.plan.grown(pool, SETTINGS.pool_share * variance, _LEAST_DRAWS_A_CALL * size)
        state = _with_pool(state, pool, correction)
    size = _affordable_size(state)
    weight = state.weight(size)
    rates = rates_of(correction, pool)
    asked = Round.picked(pool, rates, size, weight, state.event.run.generator)
    answered = asked.answered((yield asked.points.u))
    if answered is None:
        return state
    ranking = reranked(ranking, answered.points, answered.masses, pool)
    # A gross error suggests others that this round's calls did not meet, so its variance rises.
    (leader,) = (one for one in ranking if one.candidate is state.ranking[0].candidate)
    revised = replace(pool, calibration=replace(pool.calibration, gross=leader.calibration.gross))
    answered = replace(answered, call_variance=call_variance(revised, rates))
    return replace(
        state,
        ranking=ranking,
        sampled_at=state.sampled_at if leader is ranking[0] else 0,
        rounds=(*state.rounds, answered),
        precision=state.next_precision if weight else state.precision,
    )


def _affordable_size(state: State) -> int:
    """A small budget is spread over several rounds, since each learns from the last."""
    run = state.event.run
    size = int(min(state.round_size, max(run.remaining / 3, 8, len(state.event.calls) / 10)))
    return run.affordable(size + run.vacancies(size))
