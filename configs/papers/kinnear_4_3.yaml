# Kinnear's thesis, Table 4.3: niching decomposition, with the settings of Tables 4.1 and 4.2.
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
  - name: ndsus
    level_size: 2000
    level_probability: 0.1
    max_levels: 10
    checks: 2
    kernel: {name: pcn, scale: 0.5, adaptive: false}
    search:
      kernel: {name: pcn, scale: 0.5}
      niche_size: 400
      max_idle_waves: 3
      representatives: 5
      candidates: 100
      noise: 4
      max_levels: 100
seeds: 20
