"""How firmly each failure mode holds a Markov chain (Kinnear 3.1.1)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel import limits, options
from torchrel.analysis.landscape import within_a_run
from torchrel.errors import InputError
from torchrel.numerics import draws
from torchrel.numerics.clusters import nearest
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.kernels import KernelSpec, as_kernel
from torchrel.sampling.points import Points


@dataclass(frozen=True, eq=False)
class Retention:
    """Where one step of a chain on the failure density leads, for each of a result's modes.

    Attributes:
        transitions: ``[i, j]`` is the chance that a step from mode ``i`` ends in mode ``j``.
        acceptance: For each mode, the share of steps that moved at all.
    """

    transitions: Tensor
    acceptance: Tensor
    n_calls: int

    @property
    def probabilities(self) -> list[float]:
        """Each mode's retention probability (Eq. 3.1). One near 1 is metastable."""
        return self.transitions.diagonal().tolist()


def retention(
    problem: Problem,
    result: Result,
    kernel: KernelSpec = "pcn",
    *,
    size: int = 1000,
    seed: int | None = None,
    executor: Any = None,
) -> Retention:
    """Measure whether a kernel's chains can pass between the modes that a run has found.

    Source: Kinnear's thesis, section 3.1.1.

    Example::

        print(tr.retention(problem, result, seed=0).probabilities)

    Args:
        kernel: ``"pcn"``, ``"metropolis"``, or a kernel object. Its scale stays as it is given.
        size: The steps tried from each mode. Each takes at most two model calls.
    """
    kernel = as_kernel(kernel)
    size = options.count("size", size)
    if not isinstance(result, Result) or len(result.samples) <= len(result.modes):
        raise InputError("retention takes a Result with failure samples, such as one of auto.")
    samples = result.samples
    modes = len(result.modes)

    def measure(run: Run) -> Retention:
        if list(problem.inputs.names) != result.names:
            raise InputError("The result has other inputs. Give the problem that it came from.")
        what = "size times the modes and the dimension"
        limits.check(what, size * modes * run.dim, limits.NUMBERS_IN_A_BATCH, "Lower size.")
        shares = [samples.weights * (samples.mode == i) for i in range(modes)]
        rows = torch.cat([draws.resample(run.generator, s / s.sum(), size) for s in shares])
        # A surrogate's samples may not all be true failures.
        distinct, copies = rows.unique(return_inverse=True)
        starts = Points.at(samples.u[distinct], run.evaluate)[copies]
        origins = samples.mode[rows][starts.failed]
        starts = starts[starts.failed]
        if not len(starts):
            raise InputError("None of the result's samples fails. Give the problem it came from.")
        move = Walker.of(run, kernel).step(starts, below(0.0), kernel.scale)
        moved = (move.states.u != starts.u).any(1)
        ends = samples.mode[nearest(samples._placed(move.states.u), samples._placed())].where(
            moved, origins
        )
        counts = (origins * modes + ends).bincount(minlength=modes**2).view(modes, modes).double()
        acceptance = origins.bincount(moved.double(), modes) / counts.sum(1)
        return Retention(counts / counts.sum(1, keepdim=True), acceptance, run.n_calls)

    return within_a_run(measure, problem, seed=seed, device=samples.u.device, executor=executor)
