"""From Hydra's configs to a running job."""

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, InstantiationException
from hydra.plugins.config_source import ConfigSource
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

_HERE = Path(__file__).resolve().parent
CONFIGS = str(_HERE / "configs" if (_HERE / "configs").is_dir() else _HERE.parent / "configs")

_read_header = ConfigSource._get_header_dict


def _header(text: str) -> dict[str, str | None]:
    """Hydra would miss a @package line after a byte-order mark, a comment or a `---`."""
    lines = (line.strip() for line in text.removeprefix("\ufeff").splitlines())
    opening = takewhile(lambda line: line in ("", "---") or line.startswith("#"), lines)
    return _read_header("\n".join(line for line in opening if re.match(r"#\s*@package\b", line)))


ConfigSource._get_header_dict = staticmethod(_header)  # type: ignore


def main(config_name: str) -> None:
    """Run the command line. Bad input is one line and an exit code, unless HYDRA_FULL_ERROR is set."""
    # Configs may name the user's own modules.
    sys.path.append(str(Path.cwd()))
    launcher = hydra.main(CONFIGS, config_name, version_base="1.3")
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        launcher(run)()
        return
    errors = []

    @contextmanager
    def reported() -> Iterator[None]:
        try:
            yield
        except (ValueError, OSError, HydraException, OmegaConfBaseException, YAMLError) as error:
            errors.append(error)
            print(f"error: {_one_line(error)}", file=sys.stderr)

    # Hydra then raises its errors in place of printing them. A sweep goes on after a job that is refused.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with reported():
            launcher(reported()(run))()
    finally:
        del os.environ["HYDRA_FULL_ERROR"]
    if errors:
        sys.exit(1)


def run(config: DictConfig) -> Any:
    """Seed, then call the job that the experiment names."""
    from lightning import seed_everything

    # It has a handler of its own, and Hydra's would print each line again.
    logging.getLogger("lightning").propagate = False
    _refuse_unused_settings(config)
    for node in _targets(config):
        node._target_ = _located(node._target_)
    seed_everything(config.seed, workers=True, verbose=False)
    try:
        job = hydra.utils.instantiate(config.job, _convert_="all", _partial_=True)
    except InstantiationException as error:
        if isinstance(error.__cause__, ValueError | OSError):
            raise error.__cause__ from None
        raise
    Path(config.output_dir).mkdir(parents=True, exist_ok=True)
    return job(arguments=_outside_arguments(config)) if "arguments" in config.job else job()


def _targets(node: Any) -> Iterator[DictConfig]:
    """The nodes that name something to call. Interpolations are not followed."""
    if isinstance(node, DictConfig) and "_target_" in node:
        yield node
    if isinstance(node, DictConfig | ListConfig):
        for key in list(node) if isinstance(node, DictConfig) else range(len(node)):
            if not (OmegaConf.is_interpolation(node, key) or OmegaConf.is_missing(node, key)):  # type: ignore
                yield from _targets(node[key])  # type: ignore[index]


def _located(target: str) -> str:
    """Configs call this package ``train``, and once installed it is ``sartorch.train``."""
    package, _, rest = target.partition(".")
    first = rest.partition(".")[0]
    is_ours = package == "train" and ((_HERE / first).is_dir() or (_HERE / f"{first}.py").is_file())
    return f"{__package__}.{rest}" if is_ours else target


def _refuse_unused_settings(config: DictConfig) -> None:
    if "experiment" in config:
        raise ValueError("the experiment would be ignored: begin its file with # @package _global_")
    solver, denoiser = config.get("solver"), config.get("denoiser")
    if not (isinstance(solver, DictConfig) and isinstance(denoiser, DictConfig)):
        return
    if "learnable" in solver and {"method", "choice"} & set(solver):
        raise ValueError("solver=method and solver=saved are for scoring; train one such as solver=mulog")
    name = denoiser.get("choice", denoiser.get("_target_"))
    if name is not None and not {"denoiser", "prior"} & set(solver):
        raise ValueError(f"{solver._target_} takes no denoiser, so it cannot use {name}; add denoiser=auto")


def _outside_arguments(config: DictConfig) -> dict[str, Any]:
    """The arguments of the user's own classes, so that the exported file can build them again."""
    found = {}
    for node in (node for group in ("denoiser", "solver") for node in _targets(config.get(group))):
        if not node._target_.startswith("sartorch."):
            kind = hydra.utils.get_object(node._target_)
            settings: Any = OmegaConf.to_container(node, resolve=True)
            plain = {key: value for key, value in settings.items() if not isinstance(value, dict)}
            found[f"{kind.__module__}.{kind.__qualname__}"] = plain
    return found


def _one_line(error: Exception) -> str:
    text = str(error).strip().partition("Config search path:")[0]
    # A worker sends its whole traceback.
    if "in DataLoader worker" in text:
        text = text.splitlines()[-1].partition(": ")[2]
    return " ".join(text.split())
