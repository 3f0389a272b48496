defaults:
  - solver: mulog
  - denoiser: auto
  - data: procedural
  - _self_

seed: 0
device: null
output_dir: ${hydra:runtime.output_dir}
job:
  _target_: train.evaluate.evaluate
  solver: ${solver}
  data: ${data}
  output_dir: ${output_dir}
  device: ${device}
