"""Retention probabilities on the thesis's symmetric problem, against quadrature."""

import math

import pytest
from scipy import integrate, stats

import torchrel as tr
from tests.support import Counted, half_space

SIZE = 10_000


def crossing(scale):
    """The chance that a pCN step from ``x > 1`` lands below -1."""
    keep = math.sqrt(1 - scale**2)
    both = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.sf((1 + keep * x) / scale), 1, 9)
    return both[0] / stats.norm.sf(1)


@pytest.mark.parametrize("scale", [0.3, 0.9, 1.0])
def test_only_a_wide_step_leaves_a_mode(scale):
    model = Counted(lambda u: 1 - u[:, 0].abs())
    problem = tr.Problem(model, 1)
    result = tr.estimate(problem, "mc", target_cov=0.02, seed=0)
    found = tr.retention(problem, result, tr.PCN(scale), size=SIZE, seed=0)
    error = math.sqrt(crossing(scale) / SIZE)
    assert found.probabilities == pytest.approx([1 - crossing(scale)] * 2, abs=4 * error + 1e-9)
    assert found.n_calls == model.points - result.n_calls
    if scale == 1:
        assert found.acceptance.tolist() == pytest.approx([2 * stats.norm.sf(1)] * 2, abs=0.03)


def test_a_result_that_does_not_fit_is_refused():
    result = tr.estimate(half_space(1.0), "mc", seed=0)
    with pytest.raises(tr.InputError, match="other inputs"):
        tr.retention(half_space(1.0, 3), result)
    with pytest.raises(tr.InputError, match="failure samples"):
        tr.retention(half_space(1.0), tr.estimate(half_space(1.0), "form", seed=0))
