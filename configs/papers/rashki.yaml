# Rashki, Faes, Wei and Song, Tables 3, 4 and 6: scaled limit states, and extrapolation from them.
problems:
  - {benchmark: meatball}
  - {benchmark: meatball_flat}
  - {benchmark: parabola}
  - {benchmark: first_passage}
methods:
  - {name: subset, level_size: 1000}
  - {name: sesc}
  - {name: asus}
  - {name: asus, weakening: threshold}
  - {name: asus, weakening: density}
seeds: 50
