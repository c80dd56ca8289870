# @package _global_
# How many more errors does each algorithm tolerate once the signals have corrected the labels?
defaults:
  - tolerance
  - _self_

masks: [labels, refined]
