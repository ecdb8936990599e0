# Four failure modes in 100 dimensions. The slope at the origin leads away from the largest.
# The true probability is 1.129e-5.
problem: {benchmark: meatball, dim: 100}
seed: 0
