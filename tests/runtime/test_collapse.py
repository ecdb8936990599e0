"""A collapse is a failure, but it must still agree with the evidence."""

import pytest
from scipy import integrate, stats

import torchrel as tr
from tests.support import assert_covers

INPUTS = {"R": tr.Normal(mean=5, std=1), "S": tr.Normal(mean=0, std=1)}
BOTH = integrate.quad(lambda R: stats.norm.pdf(R - 5) * stats.norm.sf(R), 4, 12, epsabs=0)[0]


def collapsing(R, S):
    if S >= R:
        raise tr.Collapse
    return R - S


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("method", "expensive"), [("auto", False), ("auto", True), ("subset", None)]
)
def test_a_collapse_counts_only_where_the_evidence_holds(method, expensive, apart):
    problem = tr.Problem(
        (lambda y: y) if apart else collapsing,
        INPUTS,
        solver=collapsing if apart else None,
        given=[tr.survived(lambda R: R - 4)],
        call="scalar",
        expensive=expensive,
    )
    result = tr.estimate(problem, method, seed=0, max_calls=40_000)
    assert_covers(result, BOTH / stats.norm.sf(-1))
