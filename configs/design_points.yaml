# The methods that are built on design points, on problems that suit them and on some that do not.
problems:
  - {benchmark: piecewise_linear, dim: 100, expensive: true}
  - {benchmark: four_branch, expensive: true}
  - {benchmark: meatball, expensive: true}
  - {benchmark: oscillator, expensive: true}
  - {benchmark: primary_secondary, expensive: true}
  - {benchmark: wavy_line, expensive: true}
  - {benchmark: black_swan, expensive: true}
methods: [form, sorm, is]
seeds: 20
