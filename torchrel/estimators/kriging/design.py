"""The points that active Kriging has paid for, and the surrogate that they give."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchrel.models.surrogates.kriging import Prediction
from torchrel.models.surrogates.margin import MarginSurrogate
from torchrel.runtime.earlier import telling
from torchrel.runtime.run import Run

# Each output gets a Kriging model of its own, so a history or a field would take too long.
_MOST_OUTPUTS = 8


class ThroughOutputs(nn.Module):
    """Kriging of a solver's outputs over the inputs that it takes. The limit state does the rest.

    So the other inputs' effect is exact, and costs no call.
    """

    dear: Tensor

    def __init__(self, run: Run, width: int) -> None:
        super().__init__()
        self.parts: Any = nn.ModuleList(MarginSurrogate() for _ in range(width))
        self.register_buffer("dear", run.expensive)

        def judge(u: Tensor, outputs: Tensor) -> Tensor:
            return run.judge(u, outputs).g.nan_to_num(-math.inf)

        self._judge = judge  # a function, so that a copy of the module shares the run

    def fit(self, u: Tensor, outputs: Tensor, bounded: Tensor) -> "ThroughOutputs":
        for part, column in zip(self.parts, outputs.T, strict=True):
            part.fit(u[:, self.dear], column, bounded[self.dear])
        return self

    def forward(self, u: Tensor) -> Tensor:
        return self._judge(u, torch.stack([part(u[:, self.dear]) for part in self.parts], 1))

    def predict(self, u: Tensor) -> Prediction:
        """The deviation is how far each output's own moves the margin, added in squares."""
        bands = [part.band(u[:, self.dear]) for part in self.parts]
        outputs = torch.stack([band[1] for band in bands], 1)
        mean = self._judge(u, outputs)
        variance = u.new_zeros(len(u))
        for column, (low, _, high) in enumerate(bands):
            moved = (outputs.select_scatter(side, 1, column) for side in (low, high))
            below, above = ((self._judge(u, m) - mean).nan_to_num(0.0, 0.0, 0.0) for m in moved)
            variance += below.abs().maximum(above.abs()).square()
        return Prediction(mean, variance.sqrt())


#: Gives the margin at points ``(n, dim)``, and predicts a mean and a deviation with its roots.
Surrogate = MarginSurrogate | ThroughOutputs


@dataclass
class Design:
    """Points ``u`` with the solver's ``outputs``. It starts with some of the earlier runs."""

    run: Run
    most_inherited: int
    _surrogate: Surrogate = field(default_factory=MarginSurrogate)

    def __post_init__(self) -> None:
        self.u, self._outputs = self.run.earlier()
        self._g = self.u.new_empty(0)
        self._bounded = _bounded_inputs(self.run)
        if len(self.u):
            g = self.run.judge(self.u, self._outputs).g
            rows = telling(g, self.most_inherited)
            self.u = self.u[rows]
            self._outputs = self._outputs[rows]
            self._g = g[rows]

    def __len__(self) -> int:
        return len(self.u)

    def add(self, u: Tensor) -> None:
        response = self.run.respond(u)
        known = [self._outputs] if len(self) else []
        self._outputs = torch.cat([*known, response.outputs]) if self._free else self._outputs
        self.u = torch.cat([self.u, u])
        self._g = torch.cat([self._g, response.g])

    def fitted(self) -> Surrogate:
        """A new module, so that an earlier estimate keeps its own."""
        last = copy.deepcopy(self._surrogate)
        outputs = self._outputs
        # Where the solver gave no result there is a margin to learn from, but no output.
        if self._free and outputs.shape[1] <= _MOST_OUTPUTS and outputs.isfinite().all():
            if not isinstance(last, ThroughOutputs):
                last = ThroughOutputs(self.run, outputs.shape[1])
            self._surrogate = last.fit(self.u, outputs, self._bounded)
        else:
            last = last if isinstance(last, MarginSurrogate) else MarginSurrogate()
            self._surrogate = last.fit(self.u, self._g, self._bounded)
        return self._surrogate

    @property
    def _free(self) -> bool:
        """Whether the solver takes some of the inputs, but not all."""
        return bool(self.run.expensive.any() and not self.run.expensive.all())


def _bounded_inputs(run: Run) -> Tensor:
    """Which inputs all but stop changing in both tails."""
    axes = torch.eye(run.dim, dtype=torch.float64, device=run.device)
    least, low, high, most = (run.problem.to_physical(u * axes).diagonal() for u in (-6, -3, 3, 6))
    return most - least < 1.2 * (high - low)
