"""Small things that are done with tensors throughout, each on its argument's device."""

from collections.abc import Iterable

import torch
from torch import Tensor


def zeros_on(device: torch.device | str, *shape: int) -> Tensor:
    """In float64, whatever torch's defaults are."""
    return torch.zeros(shape, dtype=torch.float64, device=device)


def indices(like: Tensor, n: int | None = None) -> Tensor:
    """The whole numbers from 0 to ``n - 1``. By default there is one for each row of ``like``."""
    return torch.arange(len(like) if n is None else n, device=like.device)


def evenly_spaced(like: Tensor, first: float, last: float, n: int) -> Tensor:
    """``n`` numbers that include both ends, of the same type as ``like``."""
    return torch.linspace(first, last, n, dtype=like.dtype, device=like.device)


def rows_where(mask: Tensor) -> Tensor:
    """The index of each row that is true, or is not 0."""
    return mask.nonzero()[:, 0]


def share_of(mask: Tensor) -> float:
    """The share of the entries that are true."""
    return float(mask.double().mean())


def finite_or_zero(x: Tensor) -> Tensor:
    """With 0 in place of NaN and of each infinity."""
    return x.nan_to_num(0.0, 0.0, 0.0)


def norms(x: Tensor) -> Tensor:
    """Of each row."""
    return x.norm(dim=1)  # type: ignore[no-any-return]


def squared_norms(x: Tensor) -> Tensor:
    """Of each row."""
    return x.square().sum(1)


def named_values(names: Iterable[str], values: Tensor) -> dict[str, float]:
    """Each value as a plain number, under its name."""
    return dict(zip(names, values.tolist(), strict=True))


def joined_columns(batches: Iterable[Iterable[Tensor]]) -> Iterable[Tensor]:
    """The batches' first tensors end to end, then their second ones, and so on."""
    return map(torch.cat, zip(*batches, strict=True))
