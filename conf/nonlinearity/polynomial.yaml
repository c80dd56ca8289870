# (1 - strength) x + strength (c1 x + c2 x^2 + ...)
defaults:
  - /torch_geic_polynomial@_here_
