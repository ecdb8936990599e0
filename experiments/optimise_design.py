"""Find the lightest truss that meets a target reliability, with ``torch.optim``.

Each step makes one estimate. Its samples also give the gradient, with no further model call.
"""

import math

import torch

import torchrel as tr

TARGET_PF = 1e-4
BARS = ["tie", "strut"]
LENGTHS = torch.tensor([5.0, 2.0])  # m
AREA_COV = 0.08


def truss(areas):
    """Two bars, either of which may yield. Units: N, mm and MPa."""

    def margin(tie, strut, load, strength):
        return torch.minimum(tie * strength / (1.25 * load), strut * strength / (0.5 * load)) - 1

    inputs = {
        bar: tr.LogNormal(mean=area, cov=AREA_COV) for bar, area in zip(BARS, areas, strict=True)
    }
    inputs["load"] = tr.LogNormal(mean=100e3, cov=0.1)
    inputs["strength"] = tr.LogNormal(mean=300, cov=0.05)
    return tr.Problem(margin, inputs)


def mass(areas):
    return 7.85e-3 * areas @ LENGTHS  # kg


def log_pf(areas, seed, target_cov):
    """The estimate's logarithm, as a tensor that autograd can follow back to the areas."""
    problem = truss(areas.tolist())
    batch_size = round(1 / target_cov**2)
    result = tr.estimate(problem, "nis", target_cov=target_cov, batch_size=batch_size, seed=seed)
    found = tr.derivatives(result, problem, BARS).values()
    # An area's standard deviation grows with its mean.
    slopes = torch.tensor([(d.by_mean + AREA_COV * d.by_std) / result.pf for d in found])
    return math.log(result.pf) + slopes @ (areas - areas.detach())


log_areas = torch.tensor([800.0, 250.0]).log().requires_grad_()
optimiser = torch.optim.SGD([log_areas], lr=0.05)

for step, target_cov in enumerate([0.05] * 8 + [0.01] * 3):
    areas = log_areas.exp()
    excess = log_pf(areas, step, target_cov) - math.log(TARGET_PF)
    print(f"step {step:2}   mass {mass(areas):5.2f} kg   pf {TARGET_PF * excess.exp():.2e}")
    # An augmented Lagrangian. Its multiplier is the log mass that a factor of e in pf costs.
    (slopes,) = torch.autograd.grad(excess, log_areas, retain_graph=True)
    multiplier = -1 / slopes.sum()
    loss = mass(areas).log() + multiplier * excess + 0.01 * excess**2
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

areas = log_areas.detach().exp()
check = tr.estimate(truss(areas.tolist()), "mc", target_cov=0.05, seed=100)
print(
    f"\nAreas {areas[0]:.0f} and {areas[1]:.0f} mm², {mass(areas):.2f} kg. By Monte Carlo:\n{check}"
)
