"""Compile every CUDA kernel at every size for sm_80 and sm_90, with registers and spills. Needs no GPU."""

import argparse
import os
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import torch

from sartorch.kernels import cuda
from sartorch.tasks.self_check import pixel_ops


def report(name: str, size: int, dtype: torch.dtype, architecture: int) -> str:
    log = cuda.compile_kernel(name, size, dtype, architecture)[1]
    registers, stack, spills = (
        max(map(int, re.findall(pattern, log)))
        for pattern in (r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores")
    )
    return f"| {name} | {size} | {dtype} | sm_{architecture} | {registers} | {stack} | {spills} |"


def check(name: str, size: int, dtype: torch.dtype, architecture: int) -> int:
    """The size of the cubin, compiled without optimisation."""
    return len(cuda.compile_kernel(name, size, dtype, architecture, ["--Ofast-compile=max"])[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="only check that they compile, unoptimised; needs NVRTC 12.9"
    )
    options = parser.parse_args()
    names = pixel_ops()
    jobs = [
        (name, size, dtype, architecture)
        for name, size, dtype, architecture in product(
            names, range(1, 13), (torch.float32, torch.float64), (80, 90)
        )
        if size in names[name].dimensions
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        if options.quick:
            sizes = list(pool.map(lambda job: check(*job), jobs))
            print(f"compiled {len(sizes)} variants of {len(names)} kernels, {sum(sizes) / 1e6:.0f} MB in all")
            return
        print("| kernel | D | precision | target | registers | stack bytes | spilled bytes |")
        print("|---" * 7 + "|")
        for line in pool.map(lambda job: report(*job), jobs):
            print(line, flush=True)


if __name__ == "__main__":
    main()
