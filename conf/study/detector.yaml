# @package _global_
# What does a real detector cost against true labels, and which errors does it make?
defaults:
  - override /mode: labels

scenes: 32
labels: [oracle, energy, detector]
miss: 0
