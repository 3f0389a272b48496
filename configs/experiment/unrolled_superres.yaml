# @package _global_
# Learns the steps, strengths and momenta of a few forward-backward iterations.
defaults:
  - /fitting
  - /trainer: default
  - /optimiser: adam
  - /data: procedural
  - /denoiser: auto
  - _self_

data:
  batches: [[[1, 4, 48]]]
  steps_per_epoch: 50
trainer:
  max_steps: 200
  callbacks:
    - _target_: lightning.pytorch.callbacks.ModelCheckpoint
      dirpath: ${output_dir}
      filename: last
      enable_version_counter: false
      save_on_train_epoch_end: true
optimiser:
  lr: 4e-2
module:
  _target_: train.studies.unrolled_superres.SuperResolutionTraining
  optimiser: ${optimiser}
  solver:
    _target_: train.studies.unrolled_superres.network
    denoiser: ${denoiser}
    iterations: 8
    prior:
      _target_: sartorch.prox.subband_prior.OnSubbands
      prior: {_target_: sartorch.prox.priors.Cauchy, weight: 0.5, margin: 16}
