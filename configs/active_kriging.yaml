# Active Kriging on problems that its paper does not have, some too rough for it.
problems:
  - {benchmark: piecewise_linear}
  - {benchmark: meatball}
  - {benchmark: gaussian_mixture}
  - {benchmark: camel}
  - {benchmark: alternating}
  - {benchmark: black_swan}
methods: [eakmcs]
studies:
  - {problem: {benchmark: four_branch}, method: akmcs}
  - {problem: {benchmark: quartic}, method: akmcs}
max_calls: 120
seeds: 20
