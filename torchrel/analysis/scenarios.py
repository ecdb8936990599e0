"""The combinations of on/off inputs that carry the failure probability."""

from torchrel.analysis.origin import check_origin
from torchrel.errors import InputError
from torchrel.inputs.on_off import usual_states
from torchrel.problem.problem import Problem
from torchrel.questions.answers import Answer
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.scenarios import Scenario, shares


def scenarios(result: Result | Answer, problem: Problem) -> dict[Scenario, float]:
    """Rank the combinations of outages, or of other on/off inputs, by their shares of pf.

    An on/off input has two values, as a Bernoulli variable does. Each key names those that are out
    of their usual state, which is the likelier one. No model call is made.

    Example::

        outage = torch.distributions.Bernoulli(0.1)
        grid = tr.Problem(lambda a, b: 1.5 - a - b, {"a": outage, "b": outage})
        print(tr.scenarios(tr.estimate(grid, "mc"), grid))  # {("a", "b"): 1.0}
    """
    result = result.result if isinstance(result, Answer) else result
    if not (usual := usual_states(check_origin(result, problem).inputs)):
        raise InputError("The problem has no on/off input, such as a Bernoulli variable.")
    return shares(result, usual)
