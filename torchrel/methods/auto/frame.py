"""The coordinates and features in which a surrogate sees the inputs."""

import torch
from torch import Generator, Tensor

from torchrel.methods.auto.calls import Event
from torchrel.models.densities.subspace import Subspace
from torchrel.models.surrogates.process import Sites
from torchrel.numerics import draws

#: In so few coordinates points can fill the space, and labels alone can trace a limit state.
FEW = 4
# A direction is new if this much of it lies outside the known ones.
_LEAST_NOVELTY = 0.002
# Past this many inputs, the equations for a slope in physical units take longer than a call.
_MOST_PHYSICAL = 2000
# A count turns on the few ranks around its limit, which one of so many bands will hold.
_BANDS = 6


class Frame:
    """Every input that the solver takes: in normal space, in its units, and as a logarithm.

    Real margins are often nearly linear in one of these, or nearly a sum of squares.

    Attributes:
        subspace: The coordinates in which the surrogate is integrated.
        axes: Those that the solver depends on, as orthonormal rows.
        stepped: The inputs that take few values, such as on and off.
        exact: Whether it depends on nothing else.
    """

    def __init__(self, event: Event) -> None:
        self.dear = dear = event.calls.dear
        self._inputs = torch.eye(len(dear), dtype=torch.float64, device=dear.device)
        self.axes, self.subspace, self.exact = self._inputs[dear], Subspace(self._inputs), True
        u = draws.normal(Generator(dear.device).manual_seed(0), 64, len(dear))
        u = torch.cat([u, -u])
        median, near, far = (event.physical(spread * u) for spread in (0, 1.5, 3))
        ranges = [x.amax(0) - x.amin(0) for x in (near, far)]
        self._curved = dear & ((far - 2 * near + median).abs().amax(0) > 1e-6 * ranges[1])
        self._positive = dear & (near.amin(0) > 0)
        self._median = median[0]
        # A bounded input hardly moves over its tails, so its own units are the smoother ones.
        self.stepped = dear & ((far.sort(0).values.diff(dim=0) == 0).double().mean(0) > 0.5)
        self._bounded = ((ranges[1] < 1.3 * ranges[0]) | self.stepped) & (ranges[1] > 0)
        self._widths = ranges[1] / 6

    @property
    def rank(self) -> int:
        return len(self.axes)

    @property
    def few(self) -> bool:
        return self.exact and self.rank <= FEW

    @property
    def physical(self) -> bool:
        """Whether ``sites`` reads the physical values."""
        return bool(self._curved.any() or self._positive.any())

    def sites(self, u: Tensor, x: Tensor, settings: Tensor) -> Sites:
        if self._bounded.any():
            u = ((x - self._median) / self._widths).where(self._bounded, u)
        coordinates = torch.cat([u[:, self.dear], settings], 1)
        units = [torch.cat([group, settings], 1) for group in self._units(x)]
        radius = u[:, self.dear].norm(dim=1, keepdim=True)
        return Sites(coordinates, (coordinates, coordinates.square(), radius**2, *units))

    def sites_of(self, event: Event, u: Tensor) -> Sites:
        x = event.physical(u) if self.physical else u
        return self.sites(u, x, event.setting.expand(len(u), -1))

    def _units(self, x: Tensor) -> list[Tensor]:
        groups = [x[:, self.dear]] if self._curved.any() else []
        if self._positive.any():
            logs = x.maximum(1e-3 * self._median).log().where(self._positive, x)
            groups.append(logs[:, self.dear])
        return groups


class Ranks(Frame):
    """Many sorted inputs, whose gradient says nothing because the margin counts some of them.

    Each rank gets a slope. Only the other inputs, and the means of bands of ranks, get more.
    """

    def __init__(self, event: Event, columns: Tensor) -> None:
        super().__init__(event)
        self._sorted = torch.zeros_like(self.dear).index_fill(0, columns, True)

    @property
    def physical(self) -> bool:
        return True

    def sites(self, u: Tensor, x: Tensor, settings: Tensor) -> Sites:
        ranks = x[:, self._sorted]
        offsets = (ranks - self._median[self._sorted]) / self._widths[self._sorted]
        levels = [band.sum(1) / band.shape[1] ** 0.5 for band in offsets.chunk(_BANDS, 1)]
        coordinates = torch.cat([u[:, ~self._sorted], torch.stack(levels, 1), settings], 1)
        return Sites(coordinates, (coordinates, ranks))


class Slopes(Frame):
    """The few directions that some gradients span, for inputs too many to learn one by one.

    Until they are known to be ``exact``, each gradient also gives a plane in the inputs' units and
    in their logarithms, and sums of squares stand for the rest.
    """

    def __init__(self, event: Event) -> None:
        super().__init__(event)
        if self.rank > _MOST_PHYSICAL:
            self._curved = self._positive = torch.zeros_like(self.dear)
        self._physical, self.exact = event.physical, False
        self.axes, self._gradients = self.axes[:0], self._inputs[:, :0]
        self._planes: list[Tensor] = []
        self._span()

    def add(self, u: Tensor, gradients: Tensor, step: float) -> bool:
        """Take in the gradients ``(dim, k)`` at a point. Returns whether a direction was new."""
        rank = self.rank
        gradients = torch.nn.functional.normalize(gradients[:, gradients.any(0)], dim=0)
        for gradient in gradients.T:
            novel = gradient - (self.axes @ gradient) @ self.axes
            if novel.norm() > _LEAST_NOVELTY:
                self.axes = torch.cat([self.axes, (novel / novel.norm())[None]])
        if self.rank > rank:
            self._gradients = torch.cat([self._gradients, gradients], 1)
            self._add_planes(u, gradients, step)
            self._span()
        return self.rank > rank

    def settle(self) -> None:
        """Take the directions as the whole story."""
        self.exact = True
        self._span()

    @property
    def physical(self) -> bool:
        return not self.exact and super().physical

    def sites(self, u: Tensor, x: Tensor, settings: Tensor) -> Sites:
        coordinates = torch.cat([u @ self.axes.T, settings], 1)
        if self.exact:
            return Sites(coordinates, (coordinates, coordinates.square()))
        bends = torch.cat([self.dear[:, None], self._gradients, self._gradients.abs()], 1)
        planes = [group @ plane for group, plane in zip(self._units(x), self._planes, strict=False)]
        return Sites(coordinates, (coordinates, u.square() @ bends, *planes))

    def _span(self) -> None:
        basis = torch.cat([self.axes, self._inputs[~self.dear]]).T
        self.subspace = Subspace(basis, radial=not self.exact and basis.shape[1] < len(basis))

    def _add_planes(self, u: Tensor, gradients: Tensor, step: float) -> None:
        """For each group of features, the plane that has these slopes along each input."""
        if not self.physical:
            return
        x = self._physical(torch.cat([u[None], u + step * self._inputs[self.dear]]))
        planes = []
        for group in self._units(x):
            moves = group[1:] - group[0]
            sizes = moves.norm(dim=0).clamp(min=1e-300)
            gram = (moves / sizes).T @ (moves / sizes)
            gram.diagonal().add_(1e-9)
            plane = torch.linalg.solve(gram, (moves / sizes).T @ gradients[self.dear])
            planes.append((plane / sizes[:, None]).where(moves.any(0)[:, None], 0.0))
        earlier = self._planes or [plane[:, :0] for plane in planes]
        self._planes = [torch.cat(pair, 1) for pair in zip(earlier, planes, strict=True)]
