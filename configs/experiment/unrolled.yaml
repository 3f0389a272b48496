# @package _global_
# Fine-tunes a Gaussian denoiser end to end, with a beta and a sigma per iteration.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: soap
  - /data: procedural
  - /denoiser: trained
  - /solver: mulog
  - _self_

denoiser:
  choice: drunet
solver:
  learnable: true
trainer:
  max_steps: 300
optimiser:
  lr: 1e-3
module:
  _target_: train.modules.UnrolledTraining
  solver: ${solver}
  optimiser: ${optimiser}
  power: 10
  warm_up: 20
