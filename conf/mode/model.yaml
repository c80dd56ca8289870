# @package _global_
# Filters and metrics from each scene's component covariances, mixed by the six VAD factors.
mode: model
