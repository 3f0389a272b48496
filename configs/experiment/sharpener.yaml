# @package _global_
# The shipped super-resolution solver. It was trained with data.photos set to the CC0 images of gb82.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: soap
  - _self_

data:
  _target_: train.studies.sharpener.RepeatedScenes
  distinct: 1000
  batches: [[[1, 4, 64]]]
  photos: null
  looks: [8, 60]
  seed: ${seed}
  steps_per_epoch: 400
  validation_batches: 0
trainer:
  max_steps: 5400
  limit_val_batches: 0
  callbacks:
    - _target_: lightning.pytorch.callbacks.ModelCheckpoint
      dirpath: ${output_dir}
      filename: last
      enable_version_counter: false
      save_on_train_epoch_end: true
module:
  _target_: train.studies.sharpener.SharpenerTraining
  optimiser: ${optimiser}
  solver:
    _target_: sartorch.solvers.forward_backward.ForwardBackward
    iterations: 5
    tied: false
    prior: {_target_: sartorch.denoisers.sharpener.Sharpener, depth: 4, width: 32}
