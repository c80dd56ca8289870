# (1 - strength) x + strength (c1 x + c2 x^2 + ...)
_target_: torch_geic.settings.nonlinearities.Polynomial
strength: 1.0
coefficients: [1.0, 0.1, 0.1]
