# `paper` with the noise fitted so that rates and gains come near the paper's figures.
defaults: [paper, _self_]

noise_dbm: -55
