# Weights shared among the nodes, for any game whose jumps form a sparse graph.
_target_: mfgflow.networks.GraphNetwork
width: 32
depth: 2
activation: silu
times: 48     # points in time of the labels; the network keeps as few as it needs
hops: 7       # the degree of the filters along the edges
rounds: 32    # the most rounds of corrections
goal: 2.0e-4  # no round is added once the error is this share of the standard deviation of u
implicit: null # true suits stiff rates, for up to 1,024 states; by default for a smooth game on a grid
anderson: 0   # earlier rounds that each is combined with; 3 suits rates that differ much between games
