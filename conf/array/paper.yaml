# The paper's pair of microphones: the defaults of ArraySettings.
defaults:
  - /torch_geic_array@_here_
