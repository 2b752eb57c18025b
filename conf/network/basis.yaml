_target_: mfgflow.networks.Basis
width: 32
depth: auto         # 2, and 3 where u changes fast, as with data.adaptive
activation: silu
times: 129          # Chebyshev points of the labels; 129 grows if T times the rates exceeds 1,000
components: 48      # the most basis functions of time to keep
outputs: 256        # the most principal directions for the network to learn
affine_first: true
