defaults:
  - _self_
  - scenario: paper
  - solver: bcd
  - objective: sum_rate
  - channel: null  # a file whose _target_ is your subclass of Channel; or +channel._target_=own.Class
  - estimator: null  # sparse or least_squares; null takes sparse for paths and least_squares for matrices
  - site
  - quiet_hydra

drops: 200  # channel draws
seed: 0  # of the drops, and of every random choice
channels: null  # a case file, a sounding file or a path table, in place of the scenario; all its drops are solved
theta0: null  # a file whose array theta0 replaces the start phases of `channels`
schemes: null  # a list of fim, ris, rigid, random_shape, random_phase, none; null takes all that apply
start: null  # a warm start: a solution file, or the folder of an earlier run
csi_error: 0  # the normalised MSE of the CSI that the solver sees, in [0, 1)
angle_error_deg: 0  # a further error of the elements' angles: its standard deviation
gain_error: 0  # the normalised MSE of the path gains, or of G and hr, in [0, 1)
robust: false  # true lets joint or learned allow for these errors, or joint for what pilots leave open; a number is the csi_error of channels that are estimates already
ignore: null  # a list of coupling, near_field, squint: the solver sees the drops without them, and is scored with them
check_with_joint: true  # after any other solver, compare with joint on a sample of the drops

pilots:  # with slots, the solver sees soundings in place of the channel
  slots: null  # settings of the surface that are sounded
  shapes: null  # that they share; null takes 4
  power_dbm: 20  # of each user antenna
  samples: 128  # of the channels that the soundings leave possible, for robust=true
  coherence: null  # symbols; gives the rate net of the pilots

constraints:  # they need solver=joint or pso; add your own as +constraints.NAME._target_=own.Class
  min_rate: null  # bit/s/Hz, for each user whose weight is not 0
  min_target_snr_db: null  # for each sensing target
  max_crb_db: null  # on each target's azimuth, in dB of rad², at the defaults of objective=crb
  antenna_power_dbm: null  # for each antenna, beside the base station's budget

hardware:
  phase_bits: null  # null is continuous, or what a case file says
  shape_levels: null  # likewise, the number of displacements from −d_max to d_max
  max_slope: null  # the largest step between neighbours, over their spacing
  preset: null  # ni2022, bai2021 or niu2022: sets d_max at scenario.carrier_ghz, and the morphing period

study: null  # fig4 ... fig11, all, another file of conf/studies, or the path of a YAML file
redraw: null  # a study's CSV: draw its figure again, with the options of `study` if that is set, and solve nothing

device: auto  # cpu, cuda, cuda:1; auto takes what should be fastest, and says why
engine: auto  # compiled or torch; auto takes the compiled CPU kernels wherever they apply
precision: single  # or double
out: null  # the output folder; null takes outputs/DATE/TIME, and an earlier one resumes
format: npz  # or mat, for the solutions and the case
save_case: false  # also write the drops as OUT/case.npz
piece_drops: null  # drops per saved piece; null takes two chunks

cluster:
  executor: none  # local or slurm
  workers: 2  # jobs
  options:  # submitit's; add others as +cluster.options.slurm_partition=gpu
    timeout_min: 240
    cpus_per_task: 2
