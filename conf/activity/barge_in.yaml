# The loudspeakers never stop, and the talker is on for half of the time, in turns.
defaults:
  - double_talk
  - _self_

pattern: barge_in
