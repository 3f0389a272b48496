"""Builds the CPU kernels, once per instruction set. Everything else is in pyproject.toml.

The libraries are plain C, loaded with ctypes: they link neither Python nor torch. Any of them may fail to
build, and the torch modules then serve. SARTORCH_BUILD=avx2,scalar builds only those named.
Object files are kept in build/kernels, so a rebuild compiles only what changed.
"""

import hashlib
import os
import platform
import re
import shutil
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

NATIVE = Path("sartorch/kernels/native")
OPS = sorted(NATIVE.glob("*ops/*.cpp"))
# The per-pixel ops are one translation unit, so that the arithmetic which they share is compiled once.
UNITS = {"ops": sorted(NATIVE.glob("ops/*.cpp"))} | {op.stem: [op] for op in OPS if op.parent.name != "ops"}
OBJECTS = Path("build/kernels")
COMMENT_LINE = re.compile(rb"^ *//.*\n", re.MULTILINE)
GNU_FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden", "-w"]
MSVC_FLAGS = ["/std:c++17", "/O2", "/EHsc"]
# For builds that few machines pick: slower code, compiled in a fraction of the time.
QUICK_BUILD = ["-O1", "-DSARTORCH_NO_UNROLLING"]


def builds() -> dict[str, tuple[int, list[str]]]:
    """Bytes per vector and compiler flags by name. MSVC has no vector types, and gets the scalar lane."""
    found: dict[str, tuple[int, list[str]]]
    if platform.system() == "Windows":
        found = {"scalar": (0, [])}
    elif platform.machine().lower() in ("x86_64", "amd64"):
        found = {
            "avx512": (64, ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"]),
            "avx2": (32, ["-mavx2", "-mfma"]),
            "baseline": (16, QUICK_BUILD),
            "scalar": (0, QUICK_BUILD),
        }
    else:
        found = {"baseline": (16, []), "scalar": (0, QUICK_BUILD)}
    wanted = os.environ.get("SARTORCH_BUILD", ",".join(found)).split(",")
    return {name: build for name, build in found.items() if name in wanted}


def with_headers(sources: list[Path]) -> set[Path]:
    """The sources, and every header of ours that they reach."""
    found, waiting = set(), list(sources)
    while waiting:
        path = waiting.pop()
        if path.exists() and path not in found:
            found.add(path)
            names = re.findall(r'#\s*include "(.+?)"', path.read_text(encoding="utf-8"))
            waiting += [folder / name for name in names for folder in (path.parent, NATIVE)]
    return found


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        self.parallel = True
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        flags = (MSVC_FLAGS if msvc else GNU_FLAGS) + ext.extra_compile_args
        self.compiler.link_shared_object(
            [self.compile_unit(ext, name, sources, flags) for name, sources in UNITS.items()],
            self.get_ext_fullpath(ext.name),
            extra_postargs=[] if msvc else ["-pthread"],
            target_lang="c++",
        )

    def compile_unit(self, ext: Extension, name: str, sources: list[Path], flags: list[str]) -> str:
        """The object file of some sources, compiled unless one from the same code and flags is kept."""
        command = getattr(self.compiler, "compiler_so", None)
        texts = [COMMENT_LINE.sub(b"", path.read_bytes()) for path in sorted(with_headers(sources))]
        digest = hashlib.sha256(repr((self.plat_name, command, ext.define_macros, flags, texts)).encode())
        stem = f"{ext.name}.{name}"
        kept = OBJECTS / f"{stem}.{digest.hexdigest()[:16]}{self.compiler.obj_extension}"
        if not kept.exists():
            OBJECTS.mkdir(parents=True, exist_ok=True)
            unit = OBJECTS / f"{stem}.cpp"
            unit.write_text("".join(f'#include "{op.parent.name}/{op.name}"\n' for op in sources))
            (compiled,) = self.compiler.compile(
                [str(unit)], str(OBJECTS), ext.define_macros, [str(NATIVE)], extra_postargs=flags
            )
            for outdated in OBJECTS.glob(f"{stem}.*"):
                outdated.unlink()
            Path(compiled).replace(kept)
        return str(kept)


class BuildWithTraining(build_py):
    """Puts train/ and configs/ inside sartorch.train, as neither name belongs atop site-packages."""

    def run(self) -> None:
        super().run()
        if self.editable_mode:
            return
        package = Path(self.build_lib, "sartorch", "train")
        places = {file: package / file.relative_to("train") for file in Path("train").rglob("*.py")}
        places |= {file: package / file for file in Path("configs").rglob("*.yaml")}
        for source, target in places.items():
            self.mkpath(str(target.parent))
            shutil.copyfile(source, target)


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[
        Extension(
            f"sartorch.kernels._{name}",
            [op.as_posix() for op in OPS],
            depends=sorted(path.as_posix() for path in NATIVE.rglob("*.h")),
            define_macros=[("SARTORCH_VECTOR_BYTES", str(vector_bytes))],
            extra_compile_args=flags,
            py_limited_api=True,
            optional=True,
        )
        for name, (vector_bytes, flags) in builds().items()
    ],
    cmdclass={"build_ext": BuildKernels, "build_py": BuildWithTraining, "bdist_wheel": AnyPythonWheel},
)
