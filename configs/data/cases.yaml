_target_: train.data.cases.Cases
folder: ???
pattern: "*.npz"
