"""The one way kernels are compiled: on first use, and cached on disk where possible."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


class _Notice(event.Listener):
    """Explains the pause of a first compilation to someone at a terminal."""

    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("sk_portmanteau")
        if ours and not self.said and sys.stderr is not None and sys.stderr.isatty():
            self.said = True
            print("sk_portmanteau: compiling for first use (a few seconds)...", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def _compiler(*relaxed: str) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        # Full fastmath would assume away the NaNs that mark gaps and failed refits.
        options: Any = {"nogil": True, "error_model": "numpy", "fastmath": set(relaxed)}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no writable cache directory
            return numba.njit(**options)(function)

    return decorate


#: Vectorized across series. Nothing is reordered, so a series' result ignores its batch.
kernel = _compiler("contract")
#: Vectorized along time, one series after another, which needs sums to be reordered.
summing_kernel = _compiler("contract", "reassoc", "nsz")
