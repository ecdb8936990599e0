# Subset simulation with and without branching, where the slope misleads.
problems:
  - {benchmark: piecewise_linear, dim: 2}
  - {benchmark: piecewise_linear, dim: 100}
  - {benchmark: gaussian_mixture}
  - {benchmark: meatball}
methods: [subset, nsus]
seeds: 30
