"""The first calls, and the frame that they suggest."""

import torch
from torch import Tensor

from torchrel.methods.auto.accounts import Outputs
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.frame import FEW, Frame, Slopes
from torchrel.numerics import draws

#: Up to this many inputs, a surrogate learns each one's effect from scattered points.
MOST_SCATTERED = 30
# Enough to judge a fit of half a dozen terms, and to meet a second direction that acts at one point
# in twenty.
_NEAR_WITNESSES, _WIDE_WITNESSES = 24, 96
_SHORT_STEP = 1e-3
# A state that is rarer than 1e-10 can add nothing that matters.
_FAR_END = 6.4


def inherit(event: Event) -> None:
    """Take in the earlier runs of a journal or of ``data``."""
    calls, (u, outputs) = event.calls, event.run.earlier()
    if len(u):
        calls.add(event, torch.nn.functional.pad(u, (0, event.dim - event.run.dim)), outputs)
        calls.inherited, calls.warm = len(u), len(u) > 20 + 4 * int(calls.dear.sum())


def first_frame(event: Event) -> Frame:
    """Make the first calls."""
    return scatter(event) if event.calls.dear.sum() <= MOST_SCATTERED else _first_slope(event)


def scatter(event: Event) -> Frame:
    """The medians, and enough points at about the distance of a failure to fit a bent plane."""
    calls, run = event.calls, event.run
    rank = int(calls.dear.sum())
    size = int(max(0, min(8 + 2 * rank - len(calls), run.remaining / 2)))
    spread = min(max(5 / max(rank, 1) ** 0.5, 1.0), 2.5)
    wide = spread * draws.Sobol(run.generator, event.dim).normal(size).clamp(-2.2, 2.2)
    frame = Frame(event)
    # A rare state shows in no scattered point, so each such input is taken to its ends.
    ends = _FAR_END * frame.subspace.basis[frame.stepped]
    ends = torch.cat([ends, -ends])
    ends = ends[(event.physical(ends) != event.physical(0 * ends)).any(1)] if len(ends) else ends
    u = torch.cat([wide.new_zeros(1, event.dim), wide, ends])
    event.evaluate(u[: run.affordable(len(u))])
    return frame


def _first_slope(event: Event) -> Frame:
    """The gradient at the medians, and points that tell how much it explains."""
    calls, run, origin = event.calls, event.run, len(event.calls)
    size = int(min(_NEAR_WITNESSES, run.remaining / 4))
    spreads = torch.linspace(1, 2.2, size, dtype=torch.float64, device=run.device)
    near = spreads[:, None] * draws.normal(run.generator, size, event.dim)
    event.evaluate(torch.cat([near.new_zeros(1, event.dim), near]))
    frame = Slopes(event)
    if run.labelled:
        return frame
    if calls.outputs.shape[1] > calls.dear.sum() / 2:
        # So many outputs span most directions between them, so each input is learnt as it is.
        return scatter(event)
    _add_slope(event, frame, origin)
    return frame


def _add_slope(event: Event, frame: Slopes, row: int) -> bool:
    """Take the gradient at a known call. Returns whether it has a new direction."""
    calls = event.calls
    u, axes = calls.u[row], torch.eye(event.dim, dtype=calls.u.dtype, device=calls.u.device)
    if (traced := _traced(event, row)) is not None:
        return frame.add(u, traced[:, None], _SHORT_STEP)
    # Each of many inputs moves the output little, so the step can be long enough for few digits.
    step = min(0.5, 0.03 * int(calls.dear.sum()) ** 0.5)
    gradients = u.new_zeros(event.dim, calls.outputs.shape[1])
    rises = event.solve(u + step * axes[calls.dear]) - calls.outputs[row]
    gradients[calls.dear] = (rises / step).nan_to_num(0.0, 0.0, 0.0)
    return frame.add(u, gradients, step)


def _traced(event: Event, row: int) -> Tensor | None:
    """The gradient by autograd, if two differences bear it out. It misses what was detached."""
    calls, run = event.calls, event.run
    plain = calls.order is None and event.problem is run.problem and event.dim == run.dim
    if not plain or run.problem.solver is not None or calls.outputs.shape[1] > 1:
        return None
    u = calls.u[row : row + 1]
    if (gradient := run.gradient(u)) is None or not gradient.isfinite().all():
        return None
    probes = draws.directions(run.generator, 2, event.dim)
    ahead, behind = run.evaluate(u + _SHORT_STEP * torch.cat([probes, -probes])).chunk(2)
    errors = (ahead - behind) / (2 * _SHORT_STEP) - probes @ gradient[0]
    return gradient[0] if errors.abs().max() < 0.02 * gradient.norm() / event.dim**0.5 else None


def unexplained(outputs: Outputs) -> float:
    """The share of the outputs' spread that the surrogate gets wrong when a point is held out."""
    if not outputs.frame.rank or not outputs.fittable:
        return 1.0
    outputs.fit()
    values = outputs.calls.outputs[outputs.rows]
    errors = (outputs.held_out() - values).square().mean(0).sqrt()
    return float((errors / values.std(0).clamp(min=1e-300)).max())


def find_ridge(event: Event, frame: Slopes) -> bool:
    """Add gradients until a few directions explain the solver far and wide, if they can.

    They do if each of many widely spread points has the margin of its projection on them.
    """
    calls, generator = event.calls, event.run.generator
    spreads = torch.linspace(2, 4.5, _WIDE_WITNESSES, dtype=torch.float64, device=calls.u.device)
    first = len(calls)
    wide = spreads[:, None] * draws.normal(generator, _WIDE_WITNESSES, event.dim) * calls.dear
    witnesses, rows = event.evaluate(wide), torch.arange(first, len(calls), device=wide.device)
    usual = (witnesses.g - witnesses.g.median()).abs().nan_to_num(0.0, 0.0).quantile(0.5)
    strikes = 0
    while strikes < 2 and frame.rank <= FEW:
        # A few witnesses are enough to show that a direction is missing.
        for size in (16, _WIDE_WITNESSES):
            tried, rows = rows[:size], rows[size:]
            g = event.margin(calls.u[tried], calls.outputs[tried])
            u = calls.u[tried] @ frame.subspace.basis @ frame.subspace.basis.T
            gaps = (event.probe(u) - g).abs().nan_to_num(0.0)
            allowed = 0.1 * (g - witnesses.g.median()).abs().clamp(max=1e100) + 0.1 * usual
            wrong = tried[gaps > allowed]
            rows = torch.cat([wrong, rows])
            if len(wrong) > 1 or not len(rows):
                break
        if len(rows) <= 1:
            if frame.rank:  # with no direction, the margin was only flat wherever it was tried
                frame.settle()
            return frame.exact
        if frame.rank == FEW:
            break
        if not _add_slope(event, frame, int(rows[0])):
            rows, strikes = rows.roll(-1), strikes + 1
    return False
