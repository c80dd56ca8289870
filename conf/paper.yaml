# torch-geic paper. Its keys and defaults are those of PaperSettings.
defaults:
  - scene
  - filters
  - optional room/filters: ${room}  # the filters' keys that a room needs
  - /torch_geic_paper@_here_
