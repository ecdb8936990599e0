"""A shallow truss of two bars under a load at its apex. It reports only its final state."""

import numpy as np


def final_state(modulus, area, rise, half_span, load):
    """Follow the apex down by Newton's method, with Green's strain in the bars."""
    stiffness = modulus * area / np.hypot(half_span, rise) ** 3
    height, stable = rise.copy(), rise > 0
    for _ in range(60):
        resistance = stiffness * (rise**2 - height**2) * height
        tangent = stiffness * (3 * height**2 - rise**2)
        stable &= (tangent > 0) & (height > 0)
        height[stable] -= (load - resistance)[stable] / tangent[stable]
    return np.where(stable, "standing", "snapped")
