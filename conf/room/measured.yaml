# Needs room.responses=DIR: a file per source position, with a channel per microphone.
defaults:
  - paper
  - _self_

backend: measured
