_target_: train.data.simulated.SimulatedScenes
# Kinds of batch, taken in turn; each group is [D, images, side].
batches:
  - [[1, 4, 48], [3, 1, 48]]
  - [[1, 4, 48], [2, 2, 48]]
photos: null  # a folder of PNG or JPEG images
scenes: null  # a folder or glob of clean SAR scenes
looks: [1, 60]
correlated: 0.0
masked: 0.0
doubt: 0.0
seed: ${seed}
steps_per_epoch: 100
validation_batches: 8
workers: null  # by default one beside a CPU, and up to eight beside a GPU
