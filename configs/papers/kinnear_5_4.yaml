# Kinnear's thesis, Table 5.4: niching importance sampling.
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
  - {name: nis, target_cov: 0.04}
seeds: 20
