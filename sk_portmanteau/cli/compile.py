"""The `compile` command: fill the cache of machine code, so that no later process waits."""

from argparse import Namespace

from .._compile.loops import all_loops, jit_is_disabled
from .status import PASSED, Exit


def run(args: Namespace) -> Exit:
    """Compile every loop that is not in the cache yet, and say where the cache is."""
    if jit_is_disabled():
        raise ValueError("NUMBA_DISABLE_JIT is set, so nothing can be compiled; unset it")
    loops = all_loops()
    if any(loop.cache_folder is None for loop in loops):
        raise ValueError("no folder can hold the compiled code; name one with NUMBA_CACHE_DIR")
    for loop in loops:
        loop.compile()
    folders = sorted({f"  {loop.cache_folder}" for loop in loops})
    return Exit(PASSED, "\n".join([f"All {len(loops)} kernels are compiled, in:", *folders]))
