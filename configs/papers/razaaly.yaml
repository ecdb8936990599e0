# Razaaly and Congedo, Tables 5 to 10: eAK-MCS. Their last case takes 16 points a round.
studies:
  - {problem: {benchmark: cubic}, method: eakmcs, max_calls: 35}
  - {problem: {benchmark: four_branch_rare}, method: eakmcs, max_calls: 75}
  - {problem: {benchmark: cantilever}, method: eakmcs, max_calls: 50}
  - {problem: {benchmark: oscillator}, method: eakmcs, max_calls: 80}
  - {problem: {benchmark: borehole}, method: eakmcs, max_calls: 200}
  - problem: {benchmark: primary_secondary_rare}
    method: {name: eakmcs, batch_size: 16}
    max_calls: 600
seeds: 20
