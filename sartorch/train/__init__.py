"""Training and scoring with Lightning and Hydra. A build copies the project's train/ and configs/ here."""

from pathlib import Path

if not Path(__file__).with_name("__main__.py").exists():
    # In a checkout they stay where they are.
    __path__.append(str(Path(__file__).resolve().parents[2] / "train"))
