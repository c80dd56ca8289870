# (1 - strength) x + strength x^3
_target_: torch_geic.settings.nonlinearities.Cubic
strength: 1.0
