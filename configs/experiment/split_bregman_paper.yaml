# @package _global_
# Table 1 and Figs. 1 and 2 of the split Bregman paper.
job:
  _target_: train.studies.split_bregman_paper.reproduce
  image: ${oc.env:SARTORCH_TEST_DATA}/data/set12/01.png  # Cameraman; null for a procedural scene
  looks: [3, 13]
  weights: [1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4]
  seeds: 5
  curve_iterations: 100
  seed: ${seed}
  output_dir: ${output_dir}
smoke:
  - job.image=null
  - job.looks=[3]
  - job.weights=[1,2]
  - job.seeds=1
  - job.curve_iterations=5
