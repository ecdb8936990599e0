name: bracket
description: A bracket of two bars, checked for yield in the tie and for sag at the tip.
problem:
  inputs: variables.csv
  solver:
    command: [ccx, bracket]
    template: bracket.inp.tpl
    timeout: 60
    outputs:
      uy: {file: bracket.dat, pattern: 'displacements.*\s+3 +\S+ +(\S+)'}
      sxx: {file: bracket.dat, pattern: 'stresses.*\s+2 +1 +(\S+)'}
  limit_state:
    series:
      yielding: fy - sxx / 0.64  # the tie's direction cosine is 0.8
      sag: 4 + uy
target: {beta: 3.8}
journal: runs/bracket.db
seed: 0
