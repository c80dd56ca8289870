# @package _global_
defaults:
  - slurm
  - _self_

device: cuda
hydra:
  launcher:
    gres: gpu:1
