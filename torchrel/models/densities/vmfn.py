"""The von Mises-Fisher-Nakagami mixture (Kinnear 5.1.1)."""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.models.densities.mixture import EMMixture
from torchrel.numerics import draws
from torchrel.numerics.special import LOG_2PI, log_bessel_ratio
from torchrel.numerics.tensors import indices, norms

# Keeps a component wider than the points that it was fitted to (Eq. 5.11).
_LARGEST_RESULTANT = 0.95


class VMFNMixture(EMMixture):
    """A mixture whose components have a von Mises-Fisher direction and a Nakagami radius.

    With ``x = r a``, a component's density in Cartesian coordinates is::

        C(kappa) exp(kappa mu.a) * 2 (m / omega)**m / Gamma(m) * r**(2 m - d) exp(-m r**2 / omega)

    It has only ``d + 3`` parameters, and follows the thin shell where a standard normal vector
    lies, so it serves in high dimension.

    Source: Kinnear's thesis, section 5.1.1.

    Example::

        print(tr.VMFNMixture().fit(result.samples.u, result.samples.weights).directions)

    Attributes:
        directions: The unit mean directions ``mu``, ``(components, dim)``.
        concentrations: ``kappa``.
        shapes: ``m``.
        spreads: ``omega``, the mean of ``r**2``.
    """

    directions: Tensor
    concentrations: Tensor
    shapes: Tensor
    spreads: Tensor

    @property
    def dim(self) -> int:
        return self.directions.shape[1]

    def maximise(self, x: Tensor, shares: Tensor) -> None:
        """Eq. 5.11 to 5.17."""
        radii = norms(x).clamp(min=1e-300)
        resultants = (shares / radii[:, None]).T @ x
        lengths = resultants.norm(dim=1, keepdim=True)
        # Where the points cancel out, any direction will do.
        self.directions = normalize(resultants.where(lengths > 1e-12, 1.0))
        length = lengths[:, 0].clamp(max=_LARGEST_RESULTANT)
        self.concentrations = length * (x.shape[1] - length**2) / (1 - length**2)
        self.spreads = radii.square() @ shares
        variances = ((radii.square()[:, None] - self.spreads).square() * shares).sum(0)
        # Very few points may have one radius: keep a spread of about 0.05 in it.
        self.shapes = (self.spreads**2 / variances.maximum(self.spreads / 100)).clamp(min=0.5)

    def component_log_probs(self, x: Tensor) -> Tensor:
        radii: Tensor = x.norm(dim=1, keepdim=True).clamp(min=1e-300)
        rates = self.shapes / self.spreads
        order = self.dim / 2 - 1
        bessel = x.new_tensor([log_bessel_ratio(order, k) for k in self.concentrations.tolist()])
        constants = math.log(2) + self.shapes * rates.log() - self.shapes.lgamma()
        constants = constants - self.dim * LOG_2PI / 2 - bessel
        angular = self.concentrations * (x @ self.directions.T) / radii
        return constants + angular + (2 * self.shapes - self.dim) * radii.log() - rates * radii**2

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        shapes = self.shapes[components]
        means = self.directions[components]
        radii = (draws.gamma(generator, shapes) * self.spreads[components] / shapes).sqrt()[:, None]
        cosines = _cosines(self.concentrations[components], self.dim, generator)[:, None]
        if self.dim == 1:
            return radii * cosines * means
        across = draws.normal(generator, len(components), self.dim)
        across.addcmul_(means, torch.linalg.vecdot(across, means)[:, None], value=-1)
        sines = (1 - cosines.square()).clamp(min=0).sqrt()
        across.mul_(radii * sines / across.norm(dim=1, keepdim=True))
        return across.addcmul_(means, radii * cosines)


def _cosines(kappa: Tensor, dim: int, generator: Generator) -> Tensor:
    """The cosine between a von Mises-Fisher direction and its mean, by Wood's (1994) rejection."""
    if dim == 1:  # the sphere is two points
        return 2 * (draws.uniform(generator, len(kappa)) < (2 * kappa).sigmoid()).to(kappa) - 1
    cosines = torch.empty_like(kappa)
    pending = indices(kappa)
    while len(pending):
        k = kappa[pending]
        b = (dim - 1) / (2 * k + (4 * k**2 + (dim - 1) ** 2).sqrt())
        mode = (1 - b) / (1 + b)
        first, second = draws.gamma(generator, k.new_full((2, len(k)), (dim - 1) / 2))
        cosine = (second - b * first) / (second + b * first)
        log_ratio = k * (cosine - mode) + (dim - 1) * ((1 - mode * cosine) / (1 - mode**2)).log()
        cosines[pending] = cosine
        pending = pending[draws.uniform(generator, len(k)).log() > log_ratio]
    return cosines
