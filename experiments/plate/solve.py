"""The peak stress in a strip with a central hole, in tension, by plane-stress finite elements.

A stand-alone solver that knows nothing of torchrel: ``python solve.py plate.toml``.
"""

import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import skfem
from skfem.helpers import sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress

POISSON = 0.3
LAME = POISSON / (1 - POISSON**2), 1 / (2 + 2 * POISSON)  # plane stress; the modulus cancels
ACROSS, AROUND = 10, 12


def quarter_mesh(radius, half_width):
    """Rings from the hole out to a rectangle twice as long as wide, finest at the hole."""
    grid = skfem.MeshQuad2.from_mesh(
        skfem.MeshQuad.init_tensor(np.linspace(0, 1, ACROSS + 1), np.linspace(0, 1, AROUND + 1))
    )
    outward, around = grid.doflocs
    hole = radius * np.array([np.cos(around * np.pi / 2), np.sin(around * np.pi / 2)])
    edge = half_width * np.array([2 * np.minimum(1, 2 - 2 * around), np.minimum(1, 2 * around)])
    return skfem.MeshQuad2(hole + np.expm1(4 * outward) / np.expm1(4) * (edge - hole), grid.t)


def concentration(radius, half_width):
    """The stress at the edge of the hole, for a unit stress at the end of the strip."""
    mesh = quarter_mesh(radius, half_width)
    element = skfem.ElementVector(skfem.ElementQuad2())
    basis = skfem.Basis(mesh, element)
    end = basis.boundary(mesh.facets_satisfying(lambda x: np.isclose(x[0], 2 * half_width)))
    load = skfem.LinearForm(lambda v, _: v[0]).assemble(end)
    held = [basis.get_dofs(lambda x, i=i: np.isclose(x[i], 0)).all(f"u^{i + 1}") for i in (0, 1)]
    stiffness = linear_elasticity(*LAME).assemble(basis)
    displacement = skfem.solve(*skfem.condense(stiffness, load, D=np.concatenate(held)))
    corners = skfem.Basis(mesh, element, quadrature=(skfem.ElementQuad1.doflocs.T, np.ones(4)))
    return linear_stress(*LAME)(sym_grad(corners.interpolate(displacement)))[0, 0].max()


def main(deck):
    plate = tomllib.loads(Path(deck).read_text())
    if not 0 < plate["hole"] < plate["width"]:
        sys.exit("the hole does not fit in the strip")
    remote = plate["load"] / (plate["width"] * plate["thickness"])
    stress = remote * concentration(plate["hole"] / 2, plate["width"] / 2)
    results = {"stress": stress, "utilisation": stress / plate["strength"]}
    Path("results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main(sys.argv[1])
