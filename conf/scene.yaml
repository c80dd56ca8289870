# What a simulated scene is made of. Its keys and defaults are those of SceneSettings.
defaults:
  - array: paper
  - activity: double_talk
  - nonlinearity: cubic
  - /torch_geic_scene@_here_
  - room: paper  # it and the next may set keys of the groups above
  - hardware: ideal
