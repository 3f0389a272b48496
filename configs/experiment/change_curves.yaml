# @package _global_
# ROC curves and detection against SNR of the change tests, for changes of power, spectrum and subspace.
job:
  _target_: train.studies.change_curves.compare
  side: 48
  window: 5
  dates: 4
  size: 4
  rank: 2
  snrs_db: [0, 5, 10, 15, 20]
  roc_snr_db: 10
  fluctuations_db: [0, 3]
  strengths: {power: 0.3, spectrum: 0.4, subspace: 0.2}
  pfa: 0.01
  seed: ${seed}
  output_dir: ${output_dir}
smoke:
  - job.side=6
  - job.snrs_db=[10]
  - job.fluctuations_db=[3]
