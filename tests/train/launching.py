"""Hydra's experiments, run in this process."""

from hydra import compose, initialize_config_dir

from train.__main__ import CONFIGS, run


def launch(folder, *overrides, config="train"):
    with initialize_config_dir(CONFIGS, version_base="1.3"):
        return run(compose(config, [f"output_dir='{folder}'", *overrides]))


def smoke(name):
    with initialize_config_dir(CONFIGS, version_base="1.3"):
        return [f"experiment={name}", *compose("train", [f"experiment={name}"]).smoke]
