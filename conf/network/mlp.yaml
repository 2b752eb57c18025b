_target_: mfgflow.networks.MLP
width: 64
depth: 4
activation: relu
standardize: true  # scale the inputs and u; the paper does not
