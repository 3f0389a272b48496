"""Every package that the source imports is declared."""

import ast
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def normalised(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def imported(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [x for name, group in project["optional-dependencies"].items() if name != "dev" for x in group]
    # dask[distributed] brings the package of that name.
    declared = {normalised(x) for x in project["dependencies"] + extras} | {"sartorch", "distributed"}
    providers = metadata.packages_distributions()
    missing = {
        (name, file.name)
        for file in [*ROOT.glob("sartorch/**/*.py"), *ROOT.glob("train/**/*.py")]
        for name in imported(file)
        if name not in sys.stdlib_module_names
        and not declared & set(map(normalised, [name, *providers.get(name, [])]))
    }
    assert missing == set()
