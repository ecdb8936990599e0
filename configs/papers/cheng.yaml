# Cheng, Papaioannou and Straub, Tables 2, 3 and 5 to 7: both kinds of SDIS, and subset simulation.
# Their relative efficiency is (1 - pf) / (pf * work).
problems:
  - {benchmark: camel}
  - {benchmark: meatball}
  - {benchmark: primary_secondary}
  - {benchmark: two_branch, dim: 10}
  - {benchmark: two_branch, dim: 100}
  - {benchmark: two_branch, dim: 1000}
  - {benchmark: log_sum, dim: 10}
  - {benchmark: log_sum, dim: 100}
  - {benchmark: log_sum, dim: 1000}
methods:
  - {name: sdis}
  - {name: sdis, variant: standard}
  - {name: subset, level_size: 1000}
seeds: 200
