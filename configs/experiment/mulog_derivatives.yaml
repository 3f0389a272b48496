# @package _global_
# Fig. 4 of the MuLoG paper.
job:
  _target_: train.studies.mulog_derivatives.reproduce
  side: 32
  looks: 4
  steps: 10
  seed: ${seed}
  output_dir: ${output_dir}
smoke:
  - job.side=8
  - job.steps=1
