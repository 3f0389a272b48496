_target_: sartorch.denoisers.DnCNN
depth: 8
width: 24
