# @package _global_
# One Slurm array job with a task for each shard. Add hydra.launcher.partition=… and hydra.launcher.account=… as needed.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    name: torch-geic
    timeout_min: 240
    cpus_per_task: 4
    mem_gb: 6
    max_num_timeout: 20  # a task that runs out of time is queued again, and resumes
