# @package _global_
# All shards at once on this machine. With device=auto, shard i takes GPU i modulo their number.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: ${shards}
