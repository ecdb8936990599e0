"""The limit state of a problem that has a solver: a cheap function of inputs and outputs."""

from typing import Any

from torch import Tensor

from torchrel import options
from torchrel.errors import InputError, ModelError
from torchrel.problem.model import Function, Offered, by_name, declared_outputs, with_outputs
from torchrel.problem.systems import Part


class Cheap:
    """Inputs that are given as a list reach it as one argument, ``x``.

    Attributes:
        outputs: The names that it reads and that are not inputs, or None if it may read any.
    """

    def __init__(self, limit_state: Function, solver: Any, offered: Offered) -> None:
        self._part = Part(limit_state)
        if self._part.scalar:
            raise InputError(
                "With a solver, the limit state must be cheap, and cannot be a Command. Let the "
                "solver give that result as one more output."
            )
        inputs = by_name(offered)
        names = self._part.needs
        self.outputs = None if names is None else sorted(names - inputs.keys())
        if self.outputs == []:
            raise InputError(
                "The limit state names none of the solver's outputs, so the solver would change "
                "nothing. Name one as an argument, and give it a name that no input has."
            )
        #: The name of the one output that it reads, which a solver may then give bare.
        self.only_output = self.outputs[0] if self.outputs and len(self.outputs) == 1 else None
        if declared := declared_outputs(solver):
            known = with_outputs(offered, declared)
            for name in self.outputs or ():
                options.one_of("name in the limit state:", name, known)

    def __call__(self, inputs: dict[str, Tensor], outputs: dict[str, Tensor]) -> Any:
        try:
            return self._part((), inputs | outputs)
        except InputError:  # A formula does not fit the sizes that the outputs turn out to have.
            raise
        except Exception as error:
            raise ModelError(
                f"The limit state raised {type(error).__name__}: {error}. With a solver it gets "
                "torch tensors of many points at once, so write it with no `if`, math or NumPy."
            ) from error
