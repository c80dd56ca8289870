# (1 - strength) x + strength x^3
defaults:
  - /torch_geic_cubic@_here_
