# Kinnear's thesis, Table 3.5: subset simulation, with the settings of Table 3.2.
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
  - name: subset
    level_size: 2000
    level_probability: 0.1
    kernel: {name: pcn, scale: 0.5, adaptive: false}
    max_levels: 10
seeds: 20
