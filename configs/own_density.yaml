# A density of one's own beside the vMFN mixture: see docs/models.md.
problems:
  - {benchmark: black_swan, expensive: true}
  - {benchmark: piecewise_linear, expensive: true}
  - inputs: {R: {dist: normal, mean: 10, std: 0.6}, S: {dist: normal, mean: 6, std: 0.8}}
    limit_state: R - S
    reference: 3.1671e-5
methods:
  - {name: nis, density: vmfn}
  - {name: nis, density: {python: "../experiments/own_density.py:Student", df: 10}}
seeds: 10
