# A check on study.yaml: the same truss, by the closed form of its limit load.
problem:
  inputs: variables.csv
  limit_state: 2 * modulus * area * rise^3 / (3 * sqrt(3) * hypot(half_span, rise)^3) - load
method: {name: nis, target_cov: 0.01}
seed: 0
