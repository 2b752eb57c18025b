n_samples: auto         # training and validation games; auto goes by the network and the game
held_out: 0.2           # the share of them that validates
n_test: null            # further games to test on; by default as many as validate
n_corners: null         # test games at the corners of the box, and as many near its faces; up to 256
batch_size: 64          # games
labels: auto            # point or trajectory; auto is point for mlp and resnet
points: 8               # random times per game with point labels; the paper has one
times: 101              # the equally spaced grid of mlp's and resnet's labels
edge_share: 0.2         # the share of the games drawn near the corners of the box
adaptive: auto          # the share of the training games drawn where the operator is worst
eta_weights: null       # Dirichlet weights of eta, one per state, all 1 by default; 0 starts it empty
smoothness: null        # on a grid, the length over which drawn functions vary; by default 7.5% of it
start_times: 33         # from which each game is solved for target=master_field
seed: ${seed}
max_unconverged: 0.05   # the share of games that may fail to converge, and be left out
check_uniqueness: true  # stop if sampled games have several equilibria
cache_dir: null         # by default $MFGFLOW_CACHE, or ~/.cache/mfgflow
workers: auto           # processes that solve the labels; -1 is all cores, or a whole Dask cluster
