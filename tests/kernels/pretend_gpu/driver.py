"""A CUDA driver that runs, on the host, the PTX of the cubins that NVRTC made.

The package's launcher and NVIDIA's own bindings call it as they would the real one. Signatures, error codes
and the rule about contexts follow cuda.h.
"""

import ctypes
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from ctypes import POINTER, c_char_p, c_int, c_uint, c_void_p
from functools import cache
from pathlib import Path
from unittest.mock import patch

import torch

from sartorch.kernels.arguments import Arguments

from .ptx import translate

INVALID_VALUE, INVALID_IMAGE, INVALID_CONTEXT, NOT_FOUND = 1, 200, 201, 500
PRIMARY_CONTEXT = 0xC0DE
Handle = POINTER(c_void_p)


def build_library(source, *flags):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "library.so")
        command = ["gcc", "-xc", "-", "-shared", "-fPIC", "-w", *flags, "-o", library, "-lm"]
        subprocess.run(command, input=source.encode(), check=True)
        return ctypes.CDLL(str(library))


class Driver:
    def __init__(self):
        self.ptx_of_cubin, self.libraries, self.kernels = {}, [], []
        self.thread, self.launches = threading.local(), 0
        signatures = {
            "cuDeviceGet": (POINTER(c_int), c_int),
            "cuDevicePrimaryCtxRetain": (Handle, c_int),
            "cuCtxGetCurrent": (Handle,),
            "cuCtxSetCurrent": (c_void_p,),
            "cuLibraryLoadData": (Handle, c_void_p),
            "cuLibraryGetKernel": (Handle, c_void_p, c_char_p),
            "cuLaunchKernel": (c_void_p, *[c_uint] * 7, c_void_p, Handle, Handle),
        }
        self.functions = {
            name.encode(): ctypes.CFUNCTYPE(c_int, *types)(getattr(self, name))
            for name, types in signatures.items()
        }
        self.lookup = ctypes.CFUNCTYPE(c_void_p, c_char_p)(
            lambda name: ctypes.cast(self.functions.get(name), c_void_p).value
        )
        # The bindings open the driver by this name, and the loader hands them what is already open.
        source = Path(__file__).with_name("libcuda.c").read_text()
        build_library(source, "-Wl,-soname,libcuda.so.1").set_lookup(self.lookup)

    def cuDeviceGet(self, device, ordinal):
        device[0] = ordinal
        return 0

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = PRIMARY_CONTEXT
        return 0

    def cuCtxGetCurrent(self, context):
        context[0] = getattr(self.thread, "context", None)
        return 0

    def cuCtxSetCurrent(self, context):
        self.thread.context = context
        return 0

    def cuLibraryLoadData(self, library, image):
        for cubin, ptx in self.ptx_of_cubin.items():
            # Byte by byte, since the image's length is not given.
            found = ctypes.cast(image, POINTER(ctypes.c_ubyte))
            if all(found[index] == byte for index, byte in enumerate(cubin)):
                self.libraries.append(ptx)
                library[0] = len(self.libraries)
                return 0
        return INVALID_IMAGE

    def cuLibraryGetKernel(self, kernel, library, name):
        ptx = self.libraries[library - 1]
        if f".entry {name.decode()}(" not in ptx:
            return NOT_FOUND
        self.kernels.append(host_kernel(ptx))
        kernel[0] = len(self.kernels)
        return 0

    def cuLaunchKernel(self, kernel, blocks, *rest):
        *shape, shared_bytes, _, parameters, extra = rest
        threads = shape.pop(2)
        if getattr(self.thread, "context", None) != PRIMARY_CONTEXT:
            return INVALID_CONTEXT
        if not (0 < blocks < 2**31 and 0 < threads <= 1024) or shape != [1] * 4 or shared_bytes or extra:
            return INVALID_VALUE
        self.launches += 1
        self.kernels[kernel - 1](c_void_p(parameters[0]), blocks, threads)
        return 0


@cache
def host_kernel(ptx):
    source, parameter_bytes = translate(ptx)
    assert parameter_bytes == ctypes.sizeof(Arguments)
    return build_library(source, "-O0", "-fwrapv", "-ffp-contract=off").run_grid


@cache
def _the_driver():
    # Torch must have found that there is no driver before this one is in the process.
    torch._C._cuda_getDeviceCount()
    return Driver()


@contextmanager
def pretend_driver():
    """Yields the driver, which can load whatever NVRTC compiles in the meantime."""
    from cuda.bindings import nvrtc

    driver, get_cubin = _the_driver(), nvrtc.nvrtcGetCUBIN

    def remember_ptx(program, cubin):
        status = get_cubin(program, cubin)
        ptx = bytearray(nvrtc.nvrtcGetPTXSize(program)[1])
        nvrtc.nvrtcGetPTX(program, ptx)
        driver.ptx_of_cubin[bytes(cubin)] = ptx.decode().rstrip("\0")
        return status

    with patch.object(nvrtc, "nvrtcGetCUBIN", remember_ptx):
        yield driver
