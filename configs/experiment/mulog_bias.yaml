# @package _global_
# Fig. 7 of the MuLoG paper.
job:
  _target_: train.studies.mulog_bias.reproduce
  side: 128
  looks: [1, 2, 3, 10, 30, 100]
  denoiser: tv
  seed: ${seed}
  output_dir: ${output_dir}
smoke:
  - job.side=8
  - job.looks=[10]
