# @package _global_
# Trains a SpeckleNet from scratch on plain speckle, through MuLoG. `informed` goes on from its result.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: soap
  - /data: procedural
  - /denoiser: speckle_net
  - /solver: mulog
  - _self_

trainer:
  max_steps: 5400
data:
  batches:
    - [[1, 9, 64], [3, 3, 48]]
    - [[1, 8, 64], [2, 4, 64]]
    - [[1, 8, 64], [3, 3, 48]]
    - [[1, 8, 64], [2, 2, 56], [6, 1, 32]]
    - [[1, 4, 96], [3, 2, 56]]
    - [[1, 8, 64], [2, 3, 56], [4, 1, 40]]
  correlated: 0.33
  masked: 0.12
  doubt: 1.0
  steps_per_epoch: 100
  validation_batches: 6
module:
  _target_: train.modules.UnrolledTraining
  solver: ${solver}
  optimiser: ${optimiser}
  power: 5
  early: 0.02
  warm_up: 50
  decay: 0.85
