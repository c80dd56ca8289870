# torch-geic paper
defaults:
  - scene
  - filters
  - _self_

scenes: 5
forgetting: 0.995
start: 1.0e-6  # the diagonal from which the matrices start; null normalises the averages, as the modules do
