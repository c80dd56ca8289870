# tanh(strength x) / strength
_target_: torch_geic.settings.nonlinearities.Sigmoid
strength: 1.0
