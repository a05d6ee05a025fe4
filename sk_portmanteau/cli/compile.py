"""The `compile` command: fill the cache of machine code, so that no later process waits."""

from argparse import Namespace

from .._compile.catalogue import all_kernels
from .status import PASSED, Result


def run(args: Namespace) -> Result:
    """Compile every kernel that is not in the cache yet, and say where the cache is."""
    kernels = all_kernels()
    if any(kernel.cache_folder is None for kernel in kernels):
        raise ValueError("no folder can hold the compiled code; name one with NUMBA_CACHE_DIR")
    for kernel in kernels:
        kernel.compile()
    folders = sorted({f"  {kernel.cache_folder}" for kernel in kernels})
    return Result(PASSED, "\n".join([f"All {len(kernels)} kernels are compiled, in:", *folders]))
