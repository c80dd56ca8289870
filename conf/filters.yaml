# The keys of SweepSettings that the paper's experiment has too: the filters to run, and how and where.
defaults:
  - /torch_geic_filters@_here_
