# @package trainer.logger
_target_: lightning.pytorch.loggers.CSVLogger
save_dir: ${output_dir}
name: logs
flush_logs_every_n_steps: 1
