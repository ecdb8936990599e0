"""Whether a result came from a problem."""

from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.questions.quantile import exceeding
from torchrel.runtime.results.result import Result


def check_origin(result: Result, problem: Problem) -> Problem:
    """The problem, at the parameters that a question's result is for. Another one is refused."""
    if not (isinstance(result, Result) and isinstance(problem, Problem)):
        given = f"a {type(result).__name__} and a {type(problem).__name__}"
        raise InputError(f"Give a Result and its Problem, not {given}.")
    if (output := result.details.get("answer", {}).get("of")) is not None:
        problem = exceeding(problem, output)
    problem = problem.varied(result.details.get("at", {}) if "answer" in result.details else {})
    problem = problem.frozen()
    u = result.samples.u[:20]
    x = result.samples.x[:20]
    if problem.inputs.names != result.names or not problem.to_physical(u).allclose(x, 1e-9, 1e-12):
        raise InputError("The result comes from other inputs than this problem's. Give its own.")
    return problem
