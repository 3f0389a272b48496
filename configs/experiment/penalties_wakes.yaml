# @package _global_
# Lists are swept, and each row shows its best accuracy. The keys are arguments of detect_wakes.
job:
  _target_: train.studies.penalties_wakes.compare
  count: 30
  size: 256  # small enough that the arms are near the limit of detection
  visibility: 1.0
  seed: ${seed}
  output_dir: ${output_dir}
  penalties:
    none: {penalty: null}
    tv: {penalty: tv, strength: "${sweep.strength}"}
    gmc: {penalty: gmc, strength: "${sweep.strength}"}
    cauchy: {penalty: cauchy, strength: "${sweep.strength}"}
sweep:
  strength: [0.3, 1, 3]
smoke:
  - job.count=1
  - job.size=48
  - sweep.strength=1
