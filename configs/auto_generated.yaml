# The default method on generated problems. Those below 2000 were used to develop it.
problem: {benchmark: generated}
grid:
  problem.seed: 2000..2199
seed: 2000
