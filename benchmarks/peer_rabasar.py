"""Runs the authors' ``rabasar`` package with BM3D. Run by benchmarks.series in the package's own environment.

Arguments: a .npy series, its looks, and where to save the result. The last line of output is its seconds.
"""

import sys
import time

import numpy as np
from mulog.gaussian_denoisers import run_autoscaled_bm3d
from rabasar import run_rabasar

if __name__ == "__main__":
    source, looks, target = sys.argv[1:]
    series, start = np.load(source), time.perf_counter()
    clean = run_rabasar(series, float(looks), run_autoscaled_bm3d)[0]
    print(f"\n{time.perf_counter() - start}")
    np.save(target, clean)
