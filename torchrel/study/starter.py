"""The study that ``torchrel init`` writes."""

import os
from pathlib import Path

from torchrel.errors import InputError

_STUDY = r"""# A steel rod in tension.
#   torchrel check study.yaml    makes one call, and shows each stage of it
#   torchrel run study.yaml      estimates the probability of failure

problem:
  inputs:                        # `torchrel list` names the distributions
    fy: {dist: lognormal, mean: 400, cov: 7%}      # MPa
    load: {dist: gumbel, mean: 60e3, cov: 15%}     # N
    diameter: 20                                   # mm; a plain number is a constant

  # Your program, run once a point in a scratch folder. To use your own:
  solver:
    command: python solver.py deck.inp   # 1. say how it is started
    template: deck.inp.tpl               # 2. put {{name}} in its input file, for each input
    outputs:
      stress: 'stress = (\S+)'           # 3. say where each result is, in what it prints
      # or in a file:  stress: {file: job.dat, pattern: 'S11 +(\S+)'}
    timeout: 600                         # seconds
    # collapse: 'no equilibrium'         # words that mark a true failure

  limit_state: fy - stress       # failure is at 0 and below
  # retries: 2                   # if jobs get lost, as to a licence or a dead node

target: {beta: 3.8}
seed: 0
# journal: runs/rod.db           # keeps every call, so that a stopped run resumes
# workers: 4                     # solves that run side by side
"""
_DECK = """load {{load}}
diameter {{diameter}}
"""
_SOLVER = '''"""Stands in for your own program: it reads an input file, and prints a result."""

import math
import sys

with open(sys.argv[1]) as deck:
    given = {name: float(value) for name, value in map(str.split, deck)}

print("stress =", given["load"] / (math.pi * given["diameter"] ** 2 / 4))
'''
_FILES = {"study.yaml": _STUDY, "deck.inp.tpl": _DECK, "solver.py": _SOLVER}


def write_starter(folder: Path) -> list[Path]:
    """Write its files, the study first, or none of them if any is there already."""
    if taken := [name for name in _FILES if os.path.lexists(folder / name)]:
        raise InputError(f"{folder / taken[0]} exists, so nothing was written. Name a new folder.")
    if os.path.isfile(folder):
        raise InputError(f"{folder} is a file. Name a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in _FILES.items():
        with (folder / name).open("x", encoding="utf-8") as file:
            file.write(text)
    return [folder / name for name in _FILES]
