_target_: train.data.unlabelled.ComplexParts
scenes: null  # a file, a folder or a glob of single-look complex products; null simulates one
images: 8
side: 64
seed: ${seed}
steps_per_epoch: 50
validation_batches: 4
workers: null  # by default one beside a CPU, and up to eight beside a GPU
