# Noise alone, then the talker and the loudspeakers together: the defaults of ActivitySettings.
defaults:
  - /torch_geic_activity@_here_
