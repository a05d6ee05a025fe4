"""Run the benchmarks and print their tables: python tests/benchmarks/run.py [PART ...]."""

import os
import sys
import warnings

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"

if __name__ == "__main__":
    import refits
    import scale

    warnings.simplefilter("ignore")
    parts = [
        refits.library,
        scale.start_up,
        scale.search,
        scale.growth,
        scale.large,
        scale.parallel,
    ]
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n## {part.__name__}\n", flush=True)
            part()
