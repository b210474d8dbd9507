# @package _global_
# The network that solver=learned uses: many sizes, SNRs and schemes.
patience: null
learning_rate: 4.0e-3
data:
  train: 768
  val: 128
  test: 128
  batch_size: 64
  power_spread_db: 15
  mix:
    - {}
    - {power_dbm: 35}
    - {power_dbm: 10}
    - {power_dbm: 5}
    - {power_dbm: -5}
    - {power_dbm: 20, ny: 4, nz: 4}
    - {power_dbm: 20, ny: 10, nz: 8}
    - {power_dbm: 25, users: 1}
    - {power_dbm: 25, users: 3, ny: 12}
    - {power_dbm: 25, users: 4}
    - {power_dbm: 20, out_paths: 1}
    - {power_dbm: 20, out_paths: 5, in_paths: 4, d_max: 0.5}
    - {power_dbm: 20, direct_exponent: 10, weights: equal, stations: [[0, 200, 30]], user_centres: [[0, 280, 30]], in_paths: 1, out_paths: 3}
    - {power_dbm: 20, direct_exponent: 10, weights: equal, stations: [[0, 200, 30]], user_centres: [[0, 280, 30]], in_paths: 3, users: 3}
    - {power_dbm: 25, scheme: ris}
    - {power_dbm: 10, scheme: ris, out_paths: 4, in_paths: 4}
    - {power_dbm: 20, scheme: random_phase}
    - {power_dbm: 25, scheme: none, users: 3}
trainer: {max_epochs: 22}
