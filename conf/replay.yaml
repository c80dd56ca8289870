# torch-geic replay. Its keys and defaults are those of ReplaySettings.
defaults:
  - /torch_geic_replay@_here_
