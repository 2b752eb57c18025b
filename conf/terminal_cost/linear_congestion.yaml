# kappa(x) + mu(x), with each kappa(x) drawn from [low, high]
_target_: mfgflow.games.LinearCongestion
low: 0.0
high: 1.0
