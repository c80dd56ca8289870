# Needs room.responses, a folder or a file. room.layout can say how the files are named.
defaults:
  - paper
  - _self_

backend: measured
