# Kinnear's thesis, Table 5.6: niching line sampling, with the settings of Table 5.3.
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
  - name: nls
    target_cov: 0.1
    chain_budget: 20
    batch_size: 500
    max_batches: 10
    max_fits: 5
    least_weight: 0.05
seeds: 20
