# Directional sampling, from one root on a ray to many.
problems:
  - {benchmark: four_branch}
  - {benchmark: meatball}
  - {benchmark: camel}
  - {benchmark: rastrigin}
methods: [ds, sdis]
seeds: 20
