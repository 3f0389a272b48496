# @package _global_
# Lists are swept, and each row shows its best PSNR. The keys are arguments of super_resolve.
job:
  _target_: train.studies.penalties_superres.compare
  scenes: null  # a folder or glob of clean scenes; by default procedural ones
  side: 256
  bsnr: 30
  seed: ${seed}
  output_dir: ${output_dir}
  penalties:
    l1 on pixels: {penalty: l1, domain: pixels, strength: [0.1, 1, 10], iterations: "${sweep.iterations}"}
    cauchy on pixels: {penalty: cauchy, domain: pixels, strength: [0.1, 1, 10], iterations: "${sweep.iterations}"}
    tv: {penalty: tv, strength: "${sweep.strength}", iterations: "${sweep.converged}"}
    l1 on sub-bands: {penalty: l1, strength: "${sweep.strength}", iterations: "${sweep.converged}"}
    cauchy on sub-bands: {penalty: cauchy, strength: "${sweep.strength}", iterations: "${sweep.converged}"}
sweep:
  strength: [0.25, 0.5, 1, 2, 4]
  # On pixels, stopping early does much of the regularising.
  iterations: [10, 20, 40]
  converged: 40
smoke:
  - job.side=24
  - sweep.strength=[1,2]
  - sweep.iterations=2
  - sweep.converged=2
