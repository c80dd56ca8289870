# tanh(strength x) / strength
defaults:
  - /torch_geic_sigmoid@_here_
