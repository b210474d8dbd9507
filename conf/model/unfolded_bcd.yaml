# @package _global_
# The paper's algorithm, unfolded. It imitates the teacher's solutions unless you choose another loss.
defaults:
  - override /loss: supervised
model:
  _target_: fimtorch.learning.models.unfolded_bcd.UnfoldedBCD
  layers: 13
