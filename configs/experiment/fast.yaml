# @package _global_
# Distils the default denoiser into one stage, which begins as its first.
defaults:
  - informed
  - _self_

denoiser:
  stages: 1
  opening: false
optimiser:
  lr: 3e-3
module:
  start: default
  teacher: default
  early: 0
