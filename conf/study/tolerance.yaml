# @package _global_
# How many misses and false alarms does each algorithm tolerate?
defaults:
  - override /mode: labels

scenes: 32
miss: [0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5]
false_alarm: [0, 0.1, 0.2, 0.3, 0.4, 0.5]
burst: 5  # a detector errs for several frames in a row
