# The default method on the whole catalogue.
problems:
  - {benchmark: piecewise_linear}
  - {benchmark: meatball}
  - {benchmark: black_swan}
  - {benchmark: gaussian_mixture}
  - {benchmark: two_dof}
  - {benchmark: vehicle}
  - {benchmark: piecewise_linear, dim: 100}
  - {benchmark: meatball, dim: 100}
  - {benchmark: black_swan, dim: 100}
  - {benchmark: gaussian_mixture, dim: 100}
  - {benchmark: two_dof, dim: 100}
  - {benchmark: vehicle, dim: 99}
  - {benchmark: portfolio_loss, dim: 32}
  - {benchmark: portfolio_loss, dim: 102}
  - {benchmark: camel}
  - {benchmark: primary_secondary}
  - {benchmark: two_branch}
  - {benchmark: log_sum}
  - {benchmark: cubic}
  - {benchmark: four_branch_rare}
  - {benchmark: cantilever}
  - {benchmark: oscillator}
  - {benchmark: borehole}
  - {benchmark: primary_secondary_rare}
  - {benchmark: meatball_flat}
  - {benchmark: parabola}
  - {benchmark: wavy_circle}
  - {benchmark: wavy_line}
  - {benchmark: four_branch}
  - {benchmark: black_swan_far}
  - {benchmark: rastrigin}
  - {benchmark: alternating}
  - {benchmark: nataf}
  - {benchmark: quartic}
  - {benchmark: linear}
seed: 2000
seeds: 30
