# x, cut off at 1 / strength times its RMS
defaults:
  - /torch_geic_clipping@_here_
