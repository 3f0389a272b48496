defaults:
  - _self_
  - experiment: ???

seed: 0
output_dir: ${hydra:runtime.output_dir}
# Overrides that shrink the experiment to a few seconds. The tests run every experiment with them.
smoke: []
