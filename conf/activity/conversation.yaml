# Noise alone, the talker, the loudspeakers and both, in turns, for a quarter of the time each.
defaults:
  - double_talk
  - _self_

pattern: conversation
