# torch-geic check. Its keys and defaults are those of CheckSettings.
defaults:
  - /torch_geic_check@_here_
