"""Inputs that hold tensors to learn: they follow an optimiser's steps, and keep the graph."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.expansion import Expansion
from torchrel.inputs.followed import Followed, Latest, is_learnable, leaves
from torchrel.inputs.given import followed_by, frozen, marginal_of, named, with_marginal
from torchrel.inputs.inputs import Inputs
from torchrel.inputs.marginals.closed_form import Normal
from torchrel.inputs.marginals.learnable import Learnable
from torchrel.inputs.multivariate import MultivariateNormal

# The attributes that depend on the tensors' values.
_CHANGING = ("marginals", "constants", "copulas", "_batch", "_fields")


def as_inputs(inputs: Any, correlation: Any = None, copulas: Any = ()) -> Inputs:
    """``LearnableInputs`` if they hold tensors to learn, or a Pyro model that may."""
    if isinstance(inputs, Inputs):
        return inputs
    given = named(inputs)
    plain = Inputs(inputs, correlation, copulas, {n: frozen(own) for n, own in given.items()})
    learns = plain.hierarchy or any(map(followed_by, given.values()))
    return LearnableInputs(plain, given) if learns else plain


def varied(inputs: Inputs, values: Mapping[str, Any]) -> Inputs:
    """``inputs.varied``, where a value may be a tensor to learn."""
    if any(map(is_learnable, values.values())):
        inputs = LearnableInputs(inputs.frozen(), inputs.given)
    return inputs.varied(values)


class LearnableInputs(Inputs):
    """Its transform has a graph to the tensors. All else is as in ``frozen()`` at the moment."""

    def __init__(self, plain: Inputs, given: dict[str, Any]) -> None:
        self._plain = plain
        self.given = given
        self._learnt = {name: own for name, own in given.items() if followed_by(own)}
        self._followed = [one for own in self._learnt.values() for one in followed_by(own)]
        self._latest = Latest(self._snapshot, self._followed)
        self.dim = plain.dim
        self.changes = plain.changes

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.frozen() if name in _CHANGING else self._plain, name)

    def frozen(self) -> Inputs:
        return self._latest()

    def parameters(self) -> list[Tensor]:
        with torch.enable_grad():
            if self.hierarchy:
                origin = torch.zeros(1, self.dim, dtype=torch.float64, device="cpu")
                return leaves([self.to_physical(origin)])
            return leaves([followed.tensor() for followed in self._followed])

    def check_differentiable(self) -> None:
        for name in self.hierarchy.untraced if self.hierarchy else ():
            raise InputError(f"Autograd cannot follow the parameters of the site {name!r}.")
        for name, own in self._marginals():
            if own.discrete:
                raise InputError(
                    f"{name} is discrete, so its values have no gradient by its parameters. "
                    "Detach them."
                )
            entries = [self.marginals[column] for column in self._columns[name]]
            reshapes = any(not isinstance(entry, Normal) for entry in entries)
            if own.batch_shape and reshapes and self._has_pearson_correlation(name):
                raise InputError(
                    f"The parameters of {name} would change the copula behind its Pearson "
                    "correlations, which has no gradient for an array. Wrap them in Spearman."
                )

    def to_physical(self, u: Tensor) -> Tensor:
        if self.hierarchy:
            return self.hierarchy.to_physical(u)
        now = self.frozen()
        if not torch.is_grad_enabled():
            return now.to_physical(u)
        z = now.correlated(u) + self._change_of_copulas(u.detach())
        found = {
            name: own.finite_from_normal(z[:, self._columns[name]])
            for name, own in self._marginals()
            if not isinstance(self.given[name], Expansion)  # which ``arguments`` transforms
        }
        for name, own in self._learnt.items():
            if isinstance(own, MultivariateNormal):
                found[name] = own.values(u[:, self._columns[name]])
        x = now._batch.finite_from_normal(z)
        if not found:
            return x
        columns = u.new_tensor([column for name in found for column in self._columns[name]])
        return x.index_copy(1, columns.long(), torch.cat([*found.values()], 1))

    def constant(self, name: str) -> Tensor:
        own = self.given[name]
        return own.tensor() if isinstance(own, Followed) else self._plain.constant(name)

    def with_given(self, given: dict[str, Any]) -> Inputs:
        plain = self._plain.with_given({name: frozen(own) for name, own in given.items()})
        return LearnableInputs(plain, given)

    def _snapshot(self) -> Inputs:
        now = {name: frozen(own) for name, own in self._learnt.items()}
        snapshot = self._plain.with_given(self._plain.given | now)
        snapshot.changes = self.changes
        return snapshot

    def _marginals(self) -> list[tuple[str, Learnable]]:
        marginals = ((name, marginal_of(own)) for name, own in self._learnt.items())
        return [(name, own) for name, own in marginals if isinstance(own, Learnable)]

    def _has_pearson_correlation(self, name: str) -> bool:
        first = self._columns[name][0]
        return any(first in own.columns and not own.of_ranks for own in self._plain.copulas)

    def _change_of_copulas(self, u: Tensor) -> Tensor | float:
        """Zeros with a graph. The copula behind a Pearson correlation rests on the marginals."""
        total: Tensor | float = 0.0
        for name, own in self._marginals():
            if own.batch_shape or own.discrete or not self._has_pearson_correlation(name):
                continue
            now = self.frozen()
            for followed, step, nudged in own.nudges():
                other = now.with_given(now.given | {name: with_marginal(now.given[name], nudged)})
                slopes = (other.correlated(u) - now.correlated(u)) / step
                total = total + own.change(followed).to(u) * slopes
        return total
