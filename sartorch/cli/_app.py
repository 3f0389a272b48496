"""Gathers the commands, and turns bad input into one line and an exit code."""

import functools
import importlib
import pkgutil
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import sartorch
from sartorch import cli
from sartorch.cli._options import Folder
from sartorch.pipeline.failures import explain, is_expected, output_folder


def _complain(kind: str, message: object) -> None:
    typer.echo(f"{kind}: {' '.join(str(message).split())}", err=True)


def _one_line_errors(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            with ExitStack() as folders:
                for name, value in arguments.items():
                    if isinstance(value, Folder):
                        arguments[name] = folders.enter_context(output_folder(Path(value)))
                command(**arguments)
        except Exception as error:
            if not is_expected(error):
                raise
            _complain("error", explain(error))
            raise typer.Exit(1) from None

    return guarded


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"sartorch {sartorch.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Despeckling, inverse problems and change detection for synthetic aperture radar.

    Example: sartorch despeckle scene.tif -o clean.tif
    """


def build_app() -> typer.Typer:
    """The application, with the ``command`` of every public module in this package."""
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for module in pkgutil.iter_modules(cli.__path__):
        if not module.name.startswith("_"):
            source = importlib.import_module(f"sartorch.cli.{module.name}")
            register = app.command(module.name, context_settings=getattr(source, "CONTEXT", None))
            register(_one_line_errors(source.command))
    return app


def _print_warning(message: Warning | str, *location: Any, **where_to: Any) -> None:
    _complain("warning", message)


def main() -> None:
    warnings.showwarning = _print_warning
    build_app()(prog_name="sartorch")
