"""The code of the README, the docs, the notebooks and the docstrings runs, and their links lead somewhere."""

import doctest
import importlib
import re
import shlex
import sys
from pathlib import Path

import nbformat
import pytest
import typer.main
from hydra._internal.utils import get_args_parser
from nbclient import NotebookClient

from sartorch.cli._app import build_app

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [path for path in sorted(ROOT.glob("sartorch/**/*.py")) if ">>>" in path.read_text("utf-8")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def named(path):
    return path.stem


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=named)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


def test_the_commands_and_options_in_shell_blocks_exist():
    commands = typer.main.get_command(build_app()).commands
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "(?:sh|bash)")
        for line in block.replace("\\\n", "").splitlines()
    ]
    calls = [shlex.split(line, comments=True) for line in lines if line.startswith("sartorch ")]
    assert len(calls) > 10
    for _, name, *words in calls:
        known = {flag for option in commands[name].params for flag in option.opts + option.secondary_opts}
        if name == "train":
            known |= set(get_args_parser()._option_string_actions)
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= known


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^) ]+)\)", page.read_text("utf-8")):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], (
                    target
                )


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    # The site's front page is the README's first screen.
    pages = {page.name for page in ROOT.glob("docs/*.md")} - {"index.md"}
    assert [name for name in pages if f"docs/{name}" not in readme] == []


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=named)
def test_docstring_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    result = doctest.testmod(module)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=named)
def test_notebooks_run_at_small_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("SARTORCH_SMALL", "1")
    monkeypatch.setenv("JUPYTER_PATH", str(Path(sys.prefix, "share", "jupyter")))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
