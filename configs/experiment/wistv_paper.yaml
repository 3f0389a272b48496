# @package _global_
# Tables I and II of the WisTV paper.
job:
  _target_: train.studies.wistv_paper.reproduce
  side: 180
  looks: 3
  scene: ${oc.env:SARTORCH_TEST_DATA}/data/polsar-mulog/sanfrancisco_airsar.npy  # or null
  scene_looks: 2.7  # null to estimate them
  seed: ${seed}
  output_dir: ${output_dir}
  solvers:
    boxcar: {_target_: sartorch.solvers.Boxcar}
    refined Lee: {_target_: sartorch.solvers.RefinedLee}
    WisTV as printed: {_target_: sartorch.solvers.wistv.WisTV.as_printed}
    WisTV, one iteration: {_target_: sartorch.WisTV, iterations: 1}
    WisTV: {_target_: sartorch.WisTV}
    MuLoG with TV: {_target_: sartorch.MuLoG, denoiser: tv}
smoke:
  - job.side=16
  - job.scene=null
