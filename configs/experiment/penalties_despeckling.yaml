# @package _global_
# Lists are swept, and each row shows its best S/MSE. The keys are arguments of the prior.
job:
  _target_: train.studies.penalties_despeckling.compare
  scenes: null  # a folder or glob of clean scenes; by default procedural ones
  side: 256
  speckle: [gamma, log-normal]
  looks: [5, 15]
  seed: ${seed}
  output_dir: ${output_dir}
  penalties:
    l1: {prior: l1, weight: [0.5, 0.75, 1, 1.4, 2, 2.8]}
    gmc: {prior: gmc, weight: [1, 1.4, 2, 2.8], concavity: 0.3}
    tv: {prior: tv, weight: [0.1, 0.2, 0.4, 0.7, 1.2]}
    cauchy: {prior: cauchy, weight: [0.35, 0.7, 1.4, 2.8], margin: [1, 1.6, 2.5]}
    cauchy with local gamma: {weight: [0.7, 1, 1.5, 2.2, 3.3]}
smoke:
  - job.side=32
  - job.speckle=[log-normal]
  - job.looks=[5]
  - job.penalties.cauchy.weight=1
