# A steel tie rod that can yield, or stretch too far. Units: N, mm and MPa.
problem:
  inputs:
    strength: {dist: lognormal, mean: 355, cov: 0.07}
    modulus: {dist: lognormal, mean: 210e3, cov: 0.03}
    diameter: {dist: normal, mean: 24, std: 0.3}
    dead: {dist: normal, mean: 40e3, cov: 0.1}
    live: {dist: gumbel, mean: 30e3, cov: 0.25}
    length: 3000
  correlation:
    - [strength, modulus, 0.3]
  limit_state: >
    min(1 - (dead + live) / (strength * pi * diameter^2 / 4),
        1 - (dead + live) * length / (modulus * pi * diameter^2 / 4) / 4.6)
seed: 0
