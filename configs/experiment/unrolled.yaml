# @package _global_
# Trains any solver and denoiser end to end, with the solver's settings learnt for each iteration.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: soap
  - /data: procedural
  - /denoiser: trained
  - /solver: mulog
  - _self_

pretrained: drunet  # what denoiser=trained loads
solver:
  learnable: true
trainer:
  max_steps: 300
optimiser:
  lr: 1e-3
module:
  _target_: train.modules.end_to_end
  solver: ${solver}
  optimiser: ${optimiser}
  power: null  # the weight of the error in mean power: 10 for despecklers
  warm_up: 20
