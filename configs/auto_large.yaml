# The default method in 1,000 dimensions and more.
problems:
  - {benchmark: two_branch, dim: 1000}
  - {benchmark: log_sum, dim: 1000}
  - {benchmark: first_passage}
seed: 2000
seeds: 10
