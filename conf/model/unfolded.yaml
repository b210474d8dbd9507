_target_: fimtorch.learning.models.unfolded.Unfolded
layers: 12
hidden: 16
hops: [0.2, 0.4, 0.5, 0.5, 0.6, 0.6, 0.7, 0.7]  # thresholds from the first layer on; null for no hop
keep_best: true  # return the best layer's output; switched off under imperfect CSI
