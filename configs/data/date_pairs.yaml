_target_: train.data.unlabelled.DatePairs
dates: null  # a folder, a glob or a list of co-registered scenes; null simulates some
units: null
looks: null
images: 6
side: 64
seed: ${seed}
steps_per_epoch: 50
validation_batches: 4
workers: null  # by default one beside a CPU, and up to eight beside a GPU
