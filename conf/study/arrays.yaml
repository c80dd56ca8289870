# @package _global_
# How does the tolerance change with the number of microphones, in a dry and in a reverberant room?
defaults:
  - override /mode: labels

scenes: 24
miss: [0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5]
false_alarm: [0, 0.1, 0.3, 0.5]
burst: 5
array:
  mics: [2, 4, 8]
room:
  t60: [0.15, 0.5]
