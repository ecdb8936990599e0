"""Save the density that a run fitted, and reuse it on a changed design with no new search.

That suits a small change. Nothing looks for a failure mode that the first design did not have.
"""

import torch

import torchrel as tr


def beam(depth):
    """A simply supported beam that can yield, or sag too far. Units: N, mm and MPa."""

    def margin(load, strength, modulus, span=6000, width=80):
        stress = load * span / 4 / (width * depth**2 / 6)
        sag = load * span**3 / (4 * modulus * width * depth**3)
        return torch.minimum(1 - stress / strength, 1 - sag / 45)

    inputs = {
        "load": tr.LogNormal(mean=50e3, cov=0.12),
        "strength": tr.LogNormal(mean=300, cov=0.1),
        "modulus": tr.LogNormal(mean=210e3, cov=0.05),
    }
    return tr.Problem(margin, inputs)


first = tr.estimate(beam(depth=185), "nis", seed=0)
first.save("runs/beam")

proposal = tr.Result.load("runs/beam").model
second = tr.estimate(beam(depth=188), "is", density=proposal, seed=1)

print(f"185 mm: pf {first.pf:.2e} from {first.n_calls:,} calls")
print(f"188 mm: pf {second.pf:.2e} from {second.n_calls:,} calls")
