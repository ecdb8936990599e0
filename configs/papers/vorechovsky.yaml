# Vorechovsky, section 7: psi sampling on labels alone, and with Kriging of the values.
problems:
  - {benchmark: wavy_circle, labels: true}
  - {benchmark: wavy_line, labels: true}
  - {benchmark: meatball, labels: true}
  - {benchmark: four_branch, labels: true}
  - {benchmark: black_swan_far, labels: true}
  - {benchmark: rastrigin, labels: true}
  - {benchmark: alternating, labels: true}
  - {benchmark: nataf, labels: true}
  - {benchmark: quartic, labels: true}
  - {benchmark: linear, dim: 2, labels: true}
  - {benchmark: linear, dim: 3, labels: true}
  - {benchmark: linear, dim: 4, labels: true}
  - {benchmark: linear, dim: 5, labels: true}
  - {benchmark: linear, dim: 10, labels: true}
methods:
  - {name: psi}
studies:
  - {problem: {benchmark: wavy_circle, labels: true}, method: psi, max_calls: 200}
  - {problem: {benchmark: meatball, labels: true}, method: psi, max_calls: 200}
  - {problem: {benchmark: four_branch, labels: true}, method: psi, max_calls: 200}
  - {problem: {benchmark: alternating, labels: true}, method: psi, max_calls: 200}
  - {problem: {benchmark: nataf, labels: true}, method: psi, max_calls: 200}
  - {problem: {benchmark: meatball}, method: {name: psi, surrogate: kriging}, max_calls: 80}
  - {problem: {benchmark: four_branch}, method: {name: psi, surrogate: kriging}, max_calls: 80}
seeds: 20
