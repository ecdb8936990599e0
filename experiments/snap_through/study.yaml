# A shallow truss that snaps through. The model gives no margin, only "standing" or "snapped".
problem:
  inputs: variables.csv
  limit_state: {python: "truss.py:final_state"}
  call: numpy
  safe_states: [standing]
seed: 0
