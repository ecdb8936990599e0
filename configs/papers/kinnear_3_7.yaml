# Kinnear's thesis, Table 3.7: improved cross entropy, with the settings of Table 3.4.
problems:
  - {benchmark: piecewise_linear, dim: 2}
  - {benchmark: piecewise_linear, dim: 100}
  - {benchmark: vehicle, dim: 3}
  - {benchmark: vehicle, dim: 99}
  - {benchmark: gaussian_mixture, dim: 2}
  - {benchmark: gaussian_mixture, dim: 100}
  - {benchmark: black_swan, dim: 2}
  - {benchmark: black_swan, dim: 100}
  - {benchmark: two_dof, dim: 2}
  - {benchmark: two_dof, dim: 100}
  - {benchmark: meatball, dim: 2}
  - {benchmark: meatball, dim: 100}
  - {benchmark: portfolio_loss, dim: 32}
  - {benchmark: portfolio_loss, dim: 102}
methods:
  - name: ice
    level_size: 2000
    weight_cov: 1.5
    density: {name: vmfn, components: 4}
    max_levels: 30
seeds: 20
