"""The choice between sampling a model directly and saving its calls."""

import pytest
import torch

import torchrel as tr
from torchrel.runtime.route import Route
from torchrel.runtime.workers import parcels


def plane(u):
    return 2 - u[:, 0]


class Routed(tr.SubsetSimulation):
    def forward(self, run):
        run.log(cheap=run.cheap)
        yield from super().forward(run)


def route_of(problem, **arguments):
    result = tr.estimate(problem, Routed(), seed=0, **arguments)
    assert result.details["route"] in str(result)
    return result.details["route"]


def test_the_user_and_then_the_signs_choose_the_route(tmp_path):
    assert route_of(tr.Problem(plane, 2)) == "cheap"
    assert route_of(tr.Problem(plane, 2), max_calls=200_000) == "cheap"
    assert route_of(tr.Problem(plane, 2, expensive=True)) == "expensive"
    assert route_of(tr.benchmarks.get("four_branch", expensive=True).problem) == "expensive"
    assert route_of(tr.Problem(plane, 2, expensive=False), max_calls=100) == "cheap"
    for sign in ({"max_calls": 199_999}, {"batch": 1}, {"journal": tmp_path / "run.db"}):
        assert route_of(tr.Problem(plane, 2), **sign) == "expensive"
    for problem in (
        tr.Problem(plane, 2, guide=plane),
        tr.Problem(lambda u: 0.5 - u[0], 2, call="scalar"),
        tr.Problem(lambda y: y, 2, solver=plane),
    ):
        assert route_of(problem) == "expensive"
    with pytest.raises(tr.InputError, match="true or false"):
        tr.Problem(plane, 2, expensive="no")


@pytest.mark.parametrize(
    ("loading", "per_round", "per_point", "cheap", "most_calls", "says_repeatable"),
    [
        (0, 1e-4, 1e-7, True, 600, False),
        (30, 0.02, 1e-5, True, 600, False),
        (0, 0.15, 1e-5, True, 600, True),
        (0, 0, 3e-4, False, 600, True),
        (0, 0, 0.01, False, 40, True),
        (0, 1, 0, False, 4, True),
        (0, 0, 100, False, 4, True),
    ],
)
def test_the_clock_predicts_a_run(
    loading, per_round, per_point, cheap, most_calls, says_repeatable
):
    sizes = []

    def seconds(n):
        sizes.append(n)
        return (loading if sizes.count(n) == 1 else 0) + per_round + per_point * n

    route = Route(tr.Problem(plane, 2), seconds)
    assert route.cheap == cheap
    assert sum(sizes) <= most_calls
    assert ("repeatable" in route.details["route_reason"]) == says_repeatable


def test_a_slow_function_is_expensive(monkeypatch):
    now = [0.0]

    def slow(u):
        now[0] += 0.01 * len(u)
        return plane(u)

    monkeypatch.setattr(parcels.time, "perf_counter", lambda: now[0])
    assert route_of(tr.Problem(slow, 2)) == "expensive"


def test_timing_is_counted_and_changes_nothing_else():
    sizes = []

    def unlike(u):
        sizes.append(len(u))
        return {"a": 3 - u[:, 0], "b": 300 - 100 * u[:, 1]}

    plain = tr.estimate(tr.Problem(unlike, 2), "subset", seed=3)
    assert plain.n_calls == sum(sizes)
    assert "route" not in plain.details
    timed = tr.estimate(tr.Problem(unlike, 2), Routed(), seed=3)
    assert plain.n_calls < timed.n_calls == sum(sizes) - plain.n_calls
    assert timed.pf == plain.pf
    assert torch.equal(timed.evaluations.u, plain.evaluations.u)
    assert "expensive=True" in str(timed)
