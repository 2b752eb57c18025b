# kappa(x), drawn from [low, high]
_target_: mfgflow.games.Linear
low: 0.0
high: 1.0
