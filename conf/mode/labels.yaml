# @package _global_
# Filters from the signals, under labels with errors.
defaults:
  - override /activity: conversation

mode: labels
