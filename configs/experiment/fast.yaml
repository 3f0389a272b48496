# @package _global_
# Distils the default denoiser into one small stage.
defaults:
  - informed
  - _self_

denoiser:
  stages: 1
  widths: [16, 32, 48]
optimiser:
  lr: 4e-3
module:
  teacher: default
  early: 0
