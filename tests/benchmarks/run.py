"""Run the benchmarks and print their tables: python tests/benchmarks/run.py [PART ...].

Every other script in this folder is a part too, named after its file.
"""

import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

HERE = Path(__file__).parent


def all_parts():
    import panels
    import refits
    import scale
    import start

    parts = {
        part.__name__: part for module in (refits, start, scale, panels) for part in module.PARTS
    }
    for path in sorted(HERE.glob("*.py")):
        if path.stem != "run" and '__name__ == "__main__"' in path.read_text():
            parts[path.stem] = partial(subprocess.run, [sys.executable, path], check=True)
    return parts


def main():
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    parts = all_parts()
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"no part is called {', '.join(unknown)}; there are {', '.join(parts)}")
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or parts:
        print(f"\n## {name}\n", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
