"""Builds the CPU kernels, once per instruction set. Everything else is in pyproject.toml.

The libraries are plain C, loaded with ctypes: they link neither Python nor torch. Any of them may fail to
build, and the torch modules then serve. SARTORCH_BUILD=avx2,scalar builds only those named.
"""

import os
import platform
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

NATIVE = Path("sartorch/kernels/native")
GNU_FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden", "-w"]
MSVC_FLAGS = ["/std:c++17", "/O2", "/EHsc"]


def builds() -> dict[str, tuple[int, list[str]]]:
    """Bytes per vector and compiler flags by name. MSVC has no vector types, and gets the scalar lane."""
    found: dict[str, tuple[int, list[str]]] = {"scalar": (0, [])}
    if platform.system() != "Windows":
        found["baseline"] = (16, [])
        if platform.machine().lower() in ("x86_64", "amd64"):
            found["avx2"] = (32, ["-mavx2", "-mfma"])
            found["avx512"] = (64, ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"])
    wanted = os.environ.get("SARTORCH_BUILD", ",".join(found)).split(",")
    return {name: build for name, build in found.items() if name in wanted}


class BuildKernels(build_ext):
    def build_extension(self, ext: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        folder = str(Path(self.build_temp, ext.name))

        def compile_if_stale(source: str) -> str:
            (target,) = map(Path, self.compiler.object_filenames([source], output_dir=folder))
            newest = max(Path(path).stat().st_mtime for path in [source, *ext.depends])
            if self.force or not target.exists() or target.stat().st_mtime < newest:
                flags = (MSVC_FLAGS if msvc else GNU_FLAGS) + ext.extra_compile_args
                self.compiler.compile(
                    [source], folder, ext.define_macros, [str(NATIVE)], extra_postargs=flags
                )
            return str(target)

        if msvc and not self.compiler.initialized:
            self.compiler.initialize()
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_if_stale, ext.sources))
        self.compiler.link_shared_object(
            objects,
            self.get_ext_fullpath(ext.name),
            extra_postargs=[] if msvc else ["-pthread"],
            target_lang="c++",
        )


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[
        Extension(
            f"sartorch.kernels._{name}",
            sorted(path.as_posix() for path in NATIVE.glob("ops/*.cpp")),
            depends=sorted(path.as_posix() for path in NATIVE.glob("*.h")),
            define_macros=[("SARTORCH_VECTOR_BYTES", str(vector_bytes))],
            extra_compile_args=flags,
            py_limited_api=True,
            optional=True,
        )
        for name, (vector_bytes, flags) in builds().items()
    ],
    cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPythonWheel},
)
