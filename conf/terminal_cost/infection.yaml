# One kappa, drawn from [low, high] and paid in the infected states
_target_: mfgflow.games.Infection
low: 0.0
high: 10.0
