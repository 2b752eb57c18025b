# -x (M + kappa), for opinions x from -1 to 1 with the mean M. A kappa above 1 outweighs any majority.
_target_: mfgflow.games.Conformity
low: 1.1
high: 2.0
