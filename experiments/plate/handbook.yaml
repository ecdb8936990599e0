# A check on study.yaml: the same strip, with Heywood's approximation of the net-section stress
# concentration, 2 + (1 - hole / width)^3, in place of the finite elements.
problem:
  inputs: variables.csv
  limit_state: (2 + (1 - hole / width)^3) * load / ((width - hole) * thickness) / strength
  threshold: 1
  failure: above
method: {name: nis, target_cov: 0.01}
seed: 0
