# @package _global_
# What every training experiment shares. It adds `module`.
resume: null  # a run's last.ckpt
job:
  _target_: train.fitting.fit
  module: ${module}
  data: ${data}
  trainer: ${trainer}
  output_dir: ${output_dir}
  resume: ${resume}
  arguments: null  # those of the user's own classes, filled in at the launch
smoke:
  - trainer.max_steps=2
  - data.steps_per_epoch=2
  - data.validation_batches=1
  - data.batches=[[[1,1,32],[2,1,32]]]
