"""Finds the inputs that have only two states, such as a line that is in service or out."""

from torchrel.inputs.inputs import Inputs
from torchrel.inputs.unordered import Choice
from torchrel.numerics.special import cpu_tensor

# Standard normal values that reach every state with a probability over 1e-15. The first is usual.
_SCORES = (0, -8, -4, -2, -1, 1, 2, 4, 8)


def usual_states(inputs: Inputs) -> dict[str, float]:
    """The likelier value of each on/off input, by name."""
    scores = cpu_tensor(_SCORES)
    states = {
        marginal: marginal.from_normal(scores).tolist()
        for marginal in set(inputs.marginals)
        if marginal.discrete or (isinstance(marginal, Choice) and _is_a_switch(marginal))
    }
    return {
        name: states[marginal][0]
        for name, marginal in zip(inputs.names, inputs.marginals, strict=True)
        if len(set(states.get(marginal, ()))) == 2
    }


def _is_a_switch(choice: Choice) -> bool:
    """Two items that are equally likely, such as two records, have no usual one."""
    return len(choice.items) == 2 and bool(choice.weights.max() > 0.5)
