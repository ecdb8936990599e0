# The niching methods on a ReLU network under pixel noise, which fails by several wrong classes.
problems:
  - {benchmark: network}
methods: [nis, nbs, nls]
seeds: 30
