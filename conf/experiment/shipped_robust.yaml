# @package _global_
# The network that solver=learned uses with robust: many error levels, on drawn channels.
defaults:
  - override /model: robust
  - override /loss: rate

patience: null
learning_rate: 1.0e-3
layer_loss: 0.5
data:
  train: 6144
  val: 256
  test: 256
  batch_size: 48
  power_spread_db: 6
  csi_error: 0.01
  mix:
    - {train: 24576}
    - {csi_error: 0.1, train: 9216}
    - {csi_error: 0.001}
    - {csi_error: 0.03, power_dbm: 25}
    - {csi_error: 0.0001, power_dbm: 25, train: 3072}
    - {csi_error: 0.3, train: 3072}
    - {scheme: ris, csi_error: 0.005}
    - {scheme: none, csi_error: 0.05, users: 3, train: 3072}
    - {power_dbm: 5}
    - {power_dbm: 10, csi_error: 0.1, train: 3072}
    - {ny: 8, nz: 8, csi_error: 0.003, users: 3, batch_size: 32, train: 1536}
    - {ny: 4, nz: 4, in_paths: 3, out_paths: 3, users: 1, csi_error: 0.02, train: 3072}
    - {direct_exponent: 10, weights: equal, stations: [[0, 200, 30]], user_centres: [[0, 280, 30]], users: 3, in_paths: 3, csi_error: 0.003, train: 3072}
    - {scenario: geometric, ny: 6, nz: 6, in_paths: 2, out_paths: 2, power_dbm: 40, batch_size: 32, train: 1536}
trainer: {max_epochs: 1}
