_target_: train.data.products.stream.ProductScenes
# Kinds of batch, taken in turn. Each group is [D, images, side, how many of them are series].
batches:
  - [[1, 5, 64, 0], [3, 2, 48, 0]]
  - [[1, 8, 56, 5]]
  - [[1, 5, 64, 0], [2, 3, 56, 0]]
  - [[3, 3, 48, 0]]
  - [[1, 7, 56, 0], [6, 1, 32, 0]]
  - [[1, 4, 64, 0], [3, 1, 64, 0]]
  - [[3, 2, 40, 2]]
  - [[1, 3, 96, 0], [2, 2, 56, 0]]
  - [[1, 4, 64, 0], [3, 2, 48, 0]]
  - [[1, 8, 56, 4]]
  - [[3, 2, 56, 0]]
  - [[2, 4, 48, 1], [4, 1, 32, 0]]
  - [[1, 6, 56, 0], [3, 3, 40, 0]]
  - [[1, 4, 64, 0], [6, 1, 40, 0]]
  - [[1, 6, 64, 0], [2, 2, 64, 0]]
photos: null  # a folder of PNG or JPEG images
series: null  # a glob of .npz files whose `series` is (dates, bands, H, W)
runs: [0, 6, 12, 20]  # the first date of each run of those series; runs are months apart
textures: []  # globs of single-look scenes
seed: ${seed}
steps_per_epoch: 500
validation_batches: 15
workers: null
