# The default method on generated problems. Those below 1000 were used to develop it.
problem: {benchmark: generated}
grid:
  problem.seed: 1000..1199
seed: 1000
