# Kinnear's thesis, Table 3.7: improved cross entropy, with the settings of Table 3.4.
problems:
  - {benchmark: piecewise_linear, dim: 2, expensive: true}
  - {benchmark: piecewise_linear, dim: 100, expensive: true}
  - {benchmark: vehicle, dim: 3, expensive: true}
  - {benchmark: vehicle, dim: 99, expensive: true}
  - {benchmark: gaussian_mixture, dim: 2, expensive: true}
  - {benchmark: gaussian_mixture, dim: 100, expensive: true}
  - {benchmark: black_swan, dim: 2, expensive: true}
  - {benchmark: black_swan, dim: 100, expensive: true}
  - {benchmark: two_dof, dim: 2, expensive: true}
  - {benchmark: two_dof, dim: 100, expensive: true}
  - {benchmark: meatball, dim: 2, expensive: true}
  - {benchmark: meatball, dim: 100, expensive: true}
  - {benchmark: portfolio_loss, dim: 32, expensive: true}
  - {benchmark: portfolio_loss, dim: 102, expensive: true}
methods:
  - name: ice
    level_size: 2000
    weight_cov: 1.5
    density: {name: vmfn, components: 4}
    max_levels: 30
seeds: 20
