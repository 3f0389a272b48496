import subprocess
import sys

import pytest
import typer.main
from typer.testing import CliRunner

from sartorch.cli._app import build_app

COMMANDS = [
    "change",
    "demo",
    "despeckle",
    "evaluate",
    "form",
    "info",
    "show",
    "simulate",
    "superres",
    "train",
    "wakes",
]


def test_these_are_the_commands():
    assert sorted(typer.main.get_command(build_app()).commands) == COMMANDS


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example(name):
    text = " ".join(CliRunner().invoke(build_app(), [name, "--help"]).output.split())
    assert f"sartorch {name}" in text.partition("Example")[2]


def test_help_loads_neither_torch_nor_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "sartorch", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"torch", "numpy"}
