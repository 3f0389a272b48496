# @package _global_
# Trains the default denoiser from scratch, through MuLoG. The shipped one also had data.photos=gb82-cc0.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: soap
  - /data: procedural
  - /denoiser: speckle_net
  - /solver: mulog
  - _self_

trainer:
  max_steps: 8000
data:
  batches:
    - [[1, 5, 64], [3, 2, 40]]
    - [[1, 4, 64], [2, 3, 48]]
    - [[1, 4, 64], [3, 1, 56]]
    - [[1, 2, 96], [2, 2, 56]]
    - [[1, 3, 64], [6, 1, 32]]
    - [[1, 5, 64], [3, 2, 40]]
    - [[1, 3, 64], [3, 1, 64]]
    - [[1, 5, 64], [4, 1, 40]]
  correlated: 0.4
  masked: 0.12
  doubt: 1.0
  steps_per_epoch: 200
  validation_batches: 16
module:
  _target_: train.modules.UnrolledTraining
  solver: ${solver}
  optimiser: ${optimiser}
  power: 10
  early: 0.05
  decay: 0.7
