# x, cut off at 1 / strength times its RMS
_target_: torch_geic.settings.nonlinearities.Clipping
strength: 1.0
