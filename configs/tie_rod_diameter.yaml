# A sweep: the tie rod's failure probability against its diameter.
studies: [tie_rod.yaml]
grid:
  problem.inputs.diameter.mean: 22..26 by 0.5
