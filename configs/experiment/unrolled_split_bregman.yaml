# @package _global_
# Learns a lambda and a tau for each iteration of a short split Bregman run.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: adam
  - /data: procedural
  - /denoiser: auto
  - /solver: split_bregman
  - _self_

solver:
  iterations: 4
  learnable: true
data:
  batches: [[[1, 4, 48]]]
  steps_per_epoch: 50
trainer:
  max_steps: 200
optimiser:
  lr: 3e-2
module:
  _target_: train.modules.UnrolledTraining
  solver: ${solver}
  optimiser: ${optimiser}
  warm_up: 10
