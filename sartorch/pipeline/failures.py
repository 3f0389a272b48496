"""A run that fails says why in one line, and leaves nothing behind."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# torch, GDAL and the interpreter each have their own words for it, and raise no MemoryError.
_NO_MEMORY = ("allocate memory", "out of memory", "not enough memory", "bad_alloc", "can't start new thread")
_ADVICE = "close other programs, or pass a smaller --tile where the command has one"


class ClusterError(ConnectionError):
    """The cluster can compute nothing more, so that a batch ends and does not try its other scenes."""


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError | OSError) and any(x in str(error).lower() for x in _NO_MEMORY)


def is_expected(error: BaseException) -> bool:
    """Whether the cause lies in the input or the machine, and not in a fault of the program."""
    return isinstance(error, ValueError | OSError) or is_out_of_memory(error)


def explain(error: BaseException, source: object = "") -> str:
    """One line with the cause, which names `source`."""
    text = " ".join(str(error).split())
    if is_out_of_memory(error):
        text = f"out of {'GPU ' * ('CUDA' in text)}memory; {_ADVICE}"
    elif not is_expected(error):
        text = f"{type(error).__name__}: {text}"
    return text if str(source) in text else f"{source}: {text}"


@contextmanager
def output_folder(folder: Path) -> Iterator[Path]:
    """Make a folder, and remove it again if it is new and stays empty."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, but the output is a folder")
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield folder
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()
