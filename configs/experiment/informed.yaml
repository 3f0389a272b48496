# @package _global_
# Trains the default denoiser. docs/model-card.md has the shipped one's commands.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: soap
  - /data: products
  - /denoiser: speckle_net
  - /solver: mulog
  - _self_

denoiser:
  informed: true
trainer:
  max_steps: 20000
optimiser:
  lr: 1.5e-3
  betas: [0.95, 0.99]
  precondition_frequency: 40
module:
  _target_: train.informed.InformedTraining
  solver: ${solver}
  optimiser: ${optimiser}
  start: null  # a network to go on from, such as `default`
  teacher: null
  warm_up: 100
  decay: 0.9
smoke:
  - trainer.max_steps=2
  - data.steps_per_epoch=2
  - data.validation_batches=1
  - data.batches=[[[1,3,32,1],[2,1,32,1]]]
