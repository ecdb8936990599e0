# The methods that are built on design points, on problems that suit them and on some that do not.
problems:
  - {benchmark: piecewise_linear, dim: 100}
  - {benchmark: four_branch}
  - {benchmark: meatball}
  - {benchmark: oscillator}
  - {benchmark: primary_secondary}
  - {benchmark: wavy_line}
  - {benchmark: black_swan}
methods: [form, sorm, is]
seeds: 20
