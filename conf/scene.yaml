# What a simulated scene is made of. Its keys and defaults are those of SceneSettings.
defaults:
  - room: paper
  - array: paper
  - activity: double_talk
  - nonlinearity: cubic
  - /torch_geic_scene@_here_
  - hardware: ideal
