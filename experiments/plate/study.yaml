# First yield at the edge of a hole in a steel strip. Each call runs scikit-fem as a program.
problem:
  inputs: variables.csv
  limit_state:
    command: python solve.py plate.toml
    template: plate.toml.tpl
    output: results.json
    key: utilisation
    timeout: 120
  threshold: 1
  failure: above
method: {name: is, search: false, batch_size: 100, target_cov: 0.12}
seed: 0
workers: 2
journal: runs/plate.db
