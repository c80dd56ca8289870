# torch-geic enhance. Its keys and defaults are those of EnhanceSettings.
defaults:
  - /torch_geic_enhance@_here_
