"""Run an experiment: ``sartorch train experiment=NAME``, or in a checkout ``python -m train``."""

from .launch import CONFIGS as CONFIGS
from .launch import main
from .launch import run as run

if __name__ == "__main__":
    main("train")
