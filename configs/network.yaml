# The niching methods on a ReLU network under pixel noise: see docs/methods/niching.md.
problems:
  - {benchmark: network}
methods: [nis, nbs, nls]
seeds: 30
