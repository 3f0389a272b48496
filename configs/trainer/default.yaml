# @package _global_
defaults:
  - /logger: csv
  - _self_

trainer:
  _target_: train.fitting.make_trainer
  max_steps: 1000
  max_epochs: -1
  accelerator: auto  # CUDA if there is any, and else the CPU
  devices: 1
  strategy: auto
  precision: 32-true  # or bf16-mixed; the matrix functions and the prox stay in single precision
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_progress_bar: true
  enable_model_summary: false
  # The data module numbers its batches by epoch and rank itself.
  reload_dataloaders_every_n_epochs: 1
  use_distributed_sampler: false
  callbacks:
    - _target_: train.pictures.Pictures
      folder: ${output_dir}
    - _target_: lightning.pytorch.callbacks.ModelCheckpoint
      dirpath: ${output_dir}
      filename: last
      enable_version_counter: false
      save_on_train_epoch_end: true
