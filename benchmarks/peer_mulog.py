"""Times the authors' ``mulog`` package. Run by benchmarks.speed in the package's own environment.

Arguments: a .npy field, its looks, and ``tv`` or ``bm3d``. The last line of output is JSON.
"""

import json
import resource
import sys
import time

import numpy as np
from mulog import gaussian_denoisers
from mulog.mulog_algorithm import run_mulog

if __name__ == "__main__":
    path, looks, name = sys.argv[1:]
    denoiser = {"tv": gaussian_denoisers.run_tv_denoising, "bm3d": gaussian_denoisers.run_autoscaled_bm3d}[
        name
    ]
    field = np.load(path)
    start = time.perf_counter()
    run_mulog(field, float(looks), denoiser)
    seconds = time.perf_counter() - start
    print("\n" + json.dumps({"seconds": seconds, "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}))
