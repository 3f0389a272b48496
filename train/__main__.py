"""Run an experiment: ``python -m train experiment=NAME``."""

from pathlib import Path
from typing import Any

import hydra
from lightning import seed_everything
from omegaconf import DictConfig

CONFIGS = str(Path(__file__).resolve().parents[1] / "configs")


def run(config: DictConfig) -> Any:
    """Seed, then call the job that the experiment names."""
    seed_everything(config.seed, workers=True, verbose=False)
    Path(config.output_dir).mkdir(parents=True, exist_ok=True)
    return hydra.utils.instantiate(config.job, _convert_="all")


if __name__ == "__main__":
    hydra.main(CONFIGS, "train", version_base="1.3")(run)()
