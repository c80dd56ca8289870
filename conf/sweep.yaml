# torch-geic sweep. Its keys and defaults are those of SweepSettings.
defaults:
  - scene
  - filters
  - optional room/filters: ${room}  # the filters' keys that a room needs
  - /torch_geic_sweep@_here_
  - mode: model
  - study: null  # a ready-made sweep: tolerance, robust, factors, arrays, detector or listening
  - cluster: null
