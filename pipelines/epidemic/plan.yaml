# svecchia campaign pipelines/epidemic/plan.yaml --out epidemic
#
# observed.csv is one run of the model itself, with r0 2.4, latent_days 4, infectious_days 6,
# contact_cut 0.55 and the seed 1. Each count is given an error of 3%.
inputs:
  r0: [1.1, 5]
  latent_days: [2, 8]
  infectious_days: [3, 10]
  contact_cut: [0, 0.9]
simulator:
  function: outbreak:simulate
goal:
  match: observed.csv
  waves: 3
runs: 180
