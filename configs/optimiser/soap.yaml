# SOAP (Vyas et al.): Adam in the eigenbasis of Shampoo's preconditioner.
_target_: pytorch_optimizer.SOAP
_partial_: true
lr: 3e-3
betas: [0.95, 0.98]
weight_decay: 0.01
precondition_frequency: 20
