# Kinnear's thesis, Table 5.5: niching bridge sampling, with the settings of Table 5.2.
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
  - name: nbs
    target_cov: 0.04
    classifier: {name: svm, penalty: 1}
    chain_budget: 40
    batch_size: 500
    max_batches: 10
    max_fits: 5
    least_weight: 0.05
seeds: 20
