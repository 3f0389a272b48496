# @package _global_
# Lists are swept, and each row shows its best prediction of the held-out pulses.
job:
  _target_: train.studies.penalties_formation.compare
  files: null  # a folder of GOTCHA-style .mat files; by default simulated points
  size: 160  # with the spacing, this must cover all that echoes
  spacing: 0.2
  held_out: 0.3
  iterations: 40
  seed: ${seed}
  output_dir: ${output_dir}
  penalties:
    l1: {penalty: l1, strength: "${sweep.strength}"}
    gmc: {penalty: gmc, strength: "${sweep.strength}"}
    cauchy: {weight: "${sweep.strength}", margin: [1, 2]}
sweep:
  strength: [0.5, 1, 2]
smoke:
  - job.size=24
  - job.iterations=2
  - sweep.strength=1
