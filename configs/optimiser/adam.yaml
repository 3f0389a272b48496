_target_: torch.optim.Adam
_partial_: true
lr: 1e-3
