# @package _global_
# Fine-tunes the default on your own time series, with no truth: data.dates=FOLDER.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: adam
  - /data: date_pairs
  - /denoiser: trained
  - /solver: mulog
  - _self_

trainer:
  max_steps: 300
optimiser:
  lr: 1e-4
module:
  _target_: train.modules.SelfSupervisedTraining
  solver: ${solver}
  optimiser: ${optimiser}
  warm_up: 20
  grain: 0.05
smoke: [trainer.max_steps=2, data.steps_per_epoch=2, data.validation_batches=1, data.images=1, data.side=32]
