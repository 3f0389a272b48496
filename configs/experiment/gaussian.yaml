# @package _global_
# Trains a plain Gaussian denoiser on log channels, for plug-and-play use. Try denoiser=dncnn.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: soap
  - /data: procedural
  - /denoiser: drunet
  - _self_

trainer:
  max_steps: 1500
data:
  batches:
    - [[1, 5, 48], [3, 1, 48]]
    - [[1, 5, 48], [2, 1, 48]]
  looks: [1, 8]
  steps_per_epoch: 500
module:
  _target_: train.modules.GaussianTraining
  denoiser: ${denoiser}
  optimiser: ${optimiser}
