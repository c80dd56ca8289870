# torch-geic paper. Its keys and defaults are those of PaperSettings.
defaults:
  - scene
  - filters
  - /torch_geic_paper@_here_
