defaults:
  - _self_
  - scenario: paper
  - solver: bcd  # the teacher
  - objective: sum_rate
  - channel: null
  - estimator: null
  - loss: hybrid
  - model: unfolded
  - optimiser: adam  # any subclass of torch.optim.Optimizer; learning_rate sets its lr
  - site
  - experiment: null
  - quiet_hydra

seed: 0  # of the weights and the order of the batches
channels: null  # a case file or a path table, in place of the scenario
out: null  # null takes outputs/DATE/TIME; the folder of an unfinished run resumes it
learning_rate: 5.0e-3
layer_loss: 0  # the weight of the inner layers' own rates in the loss; it keeps long trainings of deep networks stable
patience: 6  # validations without a new best before stopping; null never stops early

pilots:  # with slots, model=sounded sees soundings, and any other their estimate
  slots: null  # settings of the surface that are sounded
  shapes: null  # that they share; null takes 4
  power_dbm: 20  # of each user antenna

constraints:  # for a network of your own, taught by joint; add others as +constraints.NAME._target_=own.Class
  min_rate: null  # bit/s/Hz, for each user whose weight is not 0
  min_target_snr_db: null  # for each sensing target
  max_crb_db: null  # on each target's azimuth, in dB of rad², at the defaults of objective=crb
  antenna_power_dbm: null  # for each antenna, beside the base station's budget

hardware:
  phase_bits: null  # null is continuous, or what a case file says
  shape_levels: null  # likewise, the number of displacements from −d_max to d_max
  max_slope: null  # the largest step between neighbours, over their spacing
  preset: null  # ni2022, bai2021 or niu2022: sets d_max at scenario.carrier_ghz

compare:  # train several networks, and set them beside the classical methods; see experiment=baselines and site
  models: null  # a list of files of conf/model; null takes `model` alone
  seeds: null  # how many to train each with, from `seed` on
  slots: null  # a list of values for model.slots; the rivals then estimate the channel from as many
  coherence: 200  # symbols, from which those slots are taken

data:
  train: 12288  # drops per group; a file is divided in these proportions
  val: 1024
  test: 1024
  batch_size: 96
  seed: 0  # of the drops
  scheme: null  # null takes fim, or ris for matrices
  mix: null  # a list of changes to the scenario or to these keys, but seed and cache; each makes a group of drops
  power_spread_db: 0  # each drop's power is offset by up to this much
  csi_error: 0  # the network sees an estimate and is scored on the truth
  cache: outputs/labels

trainer:  # Lightning's Trainer; add others as +trainer.NAME=VALUE
  max_epochs: 10
  max_steps: -1
  max_time: null
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  gradient_clip_val: 0.05
  accumulate_grad_batches: 1
  limit_train_batches: null
  limit_val_batches: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  deterministic: null
  enable_progress_bar: true
  enable_model_summary: false
