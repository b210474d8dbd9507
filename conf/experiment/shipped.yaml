# @package _global_
# The network that solver=learned uses: drawn channels of many kinds, sizes, SNRs and schemes.
patience: null
learning_rate: 2.5e-3
layer_loss: 0.3
data:
  train: 1536
  val: 96
  test: 96
  batch_size: 48
  power_spread_db: 12
  mix:
    # The paper's layout.
    - {train: 3072, power_spread_db: 4}
    - {power_dbm: 42}
    - {power_dbm: 15}
    - {power_dbm: 0, train: 3072}
    - {power_dbm: 25, ny: 2, nz: 2}
    - {power_dbm: 25, users: 1}
    - {power_dbm: 25, out_paths: 1, in_paths: 1, d_max: 0.25}
    - {power_dbm: 20, out_paths: 6, in_paths: 4, d_max: 0.5, batch_size: 32, train: 1024}
    - {power_dbm: 25, scheme: ris}
    - {power_dbm: 20, scheme: random_phase, train: 768}
    # Large surfaces.
    - {ny: 10, nz: 10, batch_size: 24, train: 1536}
    - {ny: 20, nz: 20, batch_size: 16, train: 1536, val: 32, test: 32}
    - {ny: 16, nz: 16, scheme: ris, batch_size: 24, train: 768}
    - {ny: 32, nz: 32, power_dbm: 15, batch_size: 8, train: 128, val: 16, test: 16}
    - {ny: 16, nz: 16, users: 1, antennas: 1, power_dbm: 60, stations: [[0, 200, 30]], user_centres: [[0, 280, 30]], batch_size: 24, train: 384}
    # Crowded cells.
    - {power_dbm: 30, users: 4, batch_size: 32, train: 1024}
    - {power_dbm: 30, users: 3, antennas: 1, ny: 8, batch_size: 32, train: 768}
    - {power_dbm: 40, users: 3, antennas: 2, scheme: none}
    - {scenario: four_cell, users: 2, batch_size: 24, train: 384}
    # Blocked direct links, and low rank.
    - &blocked {power_dbm: 30, direct_exponent: 10, weights: equal, stations: [[0, 200, 30]], user_centres: [[0, 280, 30]], users: 3, in_paths: 3}
    - {<<: *blocked, in_paths: 1, ny: 8, nz: 8, batch_size: 32, train: 768}
    - {<<: *blocked, users: 2, in_paths: 8, out_paths: 16, ny: 8, nz: 4, batch_size: 24, train: 768}
    - {power_dbm: 30, direct_exponent: 10, weights: equal, ny: 8, nz: 6, batch_size: 32, train: 1024}
    # Rician links that follow the positions.
    - &rician {scenario: geometric, ny: 6, nz: 6, in_paths: 3, out_paths: 3, power_dbm: 35, batch_size: 32, train: 1024}
    - {<<: *rician, power_dbm: 50, rician_db: 12, spread_deg: 40, blockage: [0, 0, 0.8]}
    - &one {<<: *rician, stations: [[100, -100, 25]], user_centres: [[14, -7, 1.5]], power_dbm: 55, rician_db: 12, spread_deg: 40, blockage: [0, 0, 1], in_paths: 5, out_paths: 9}
    - {<<: *one, users: 4, power_dbm: 45, blockage: [0, 0.1, 0.3], rician_db: [10, 3, 10], ny: 12, nz: 10, in_paths: 3, out_paths: 4, batch_size: 24, train: 768}
    - {<<: *one, users: 3, power_dbm: 40, blockage: [0, 0, 0.3], rician_db: 15, scheme: ris, in_paths: 2, out_paths: 2}
    # Base stations that morph.
    - {scenario: transmit}
    - {scenario: transmit, ny: 4, nz: 2, users: 3, out_paths: 8, power_dbm: 10, batch_size: 32, train: 768}
trainer: {max_epochs: 4}
