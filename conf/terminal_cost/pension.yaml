# For savings: the cost of living for ever on a pension kappa and on 5% of the wealth
_target_: mfgflow.games.Pension
low: 1.0
high: 1.5
