"""Decorators that make a function a kernel, and the annotations of its arguments."""

import hashlib
import inspect
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba import types
from numba.core import event
from numba.extending import register_jitable

from .._types import Array
from .._version import __version__
from . import allowance, lowering  # noqa: F401  (lowering teaches numba the lanes)


def _read_only(dtype: Any, ndim: int) -> types.Array:
    return types.Array(dtype, ndim, "C", readonly=True)


# Arrays that a kernel reads. They are converted to this type and to C order if need be.
Vector = Annotated[Array, _read_only(types.float64, 1)]
Matrix = Annotated[Array, _read_only(types.float64, 2)]
Cube = Annotated[Array, _read_only(types.float64, 3)]
Indices = Annotated[Array, _read_only(types.int64, 1)]
IndexMatrix = Annotated[Array, _read_only(types.int64, 2)]
Flags = Annotated[Array, _read_only(types.boolean, 1)]
# Arrays that it writes to.
OutVector = Annotated[Array, types.float64[::1]]
OutMatrix = Annotated[Array, types.float64[:, ::1]]
OutCube = Annotated[Array, types.float64[:, :, ::1]]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Kernels need neither of these steps, and a new environment waits for them.
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}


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


def _fingerprint() -> str:
    """Name what machine code depends on besides its kernel's file, which numba itself watches."""
    processor = numba.config.CPU_NAME or get_host_cpu_name()  # type: ignore[attr-defined]
    digest = hashlib.sha256(f"{__version__} {processor}".encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


_FINGERPRINT = _fingerprint()


def _numba_type(annotation: Any) -> types.Type:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    for extra in get_args(annotation):
        if isinstance(extra, types.Array):
            return extra
    raise TypeError(f"annotate a kernel's arrays as Vector, Matrix and so on; got {annotation}")


def _converter(kind: types.Type) -> Callable[[Any], Any]:
    if not isinstance(kind, types.Array):
        return kind.cast_python_value
    if kind.mutable:
        return np.asarray
    return partial(np.ascontiguousarray, dtype=np.dtype(kind.dtype.name))


class Kernel:
    """A function that is compiled, or read from the cache, when it is first called.

    Its annotations fix its only signature. So it is compiled once, whatever it is passed, and
    compiling ahead leaves nothing for later.
    """

    _lock = threading.Lock()

    def __init__(self, function: Callable[..., Any], liberties: set[str]) -> None:
        parameters = inspect.signature(function).parameters.values()
        function.__qualname__ += f"_{_FINGERPRINT}"  # numba names the cache's files after it
        self.function = function
        self.signature = tuple(_numba_type(parameter.annotation) for parameter in parameters)
        self._converters = [_converter(kind) for kind in self.signature]
        self._ready = False
        try:
            self.dispatcher = numba.njit(function, cache=True, fastmath=liberties, **_OPTIONS)
        except RuntimeError:  # no writable cache directory
            self.dispatcher = numba.njit(function, fastmath=liberties, **_OPTIONS)

    @property
    def cache_folder(self) -> str | None:
        """Where the machine code is kept; None if no folder is writable."""
        return self.dispatcher.stats.cache_path

    def compile(self) -> None:
        """Make the machine code ready."""
        with self._lock:
            if not self._ready:
                self.dispatcher.compile(self.signature)
                self.dispatcher.disable_compile()
                self._ready = True

    def __call__(self, *arguments: Any) -> Any:
        pairs = zip(self._converters, arguments, strict=True)
        return self._run([convert(argument) for convert, argument in pairs])

    def _run(self, arguments: list[Any]) -> Any:
        if not self._ready:
            self.compile()
        return self.dispatcher(*arguments)


class PortableKernel(Kernel):
    """A kernel of lanes alone, which NumPy can run with the same result, bit for bit."""

    def _run(self, arguments: list[Any]) -> None:
        if allowance.seconds_left(self.function.__name__) > 0 and not self.is_compiled:
            with suppress(allowance.UsedUp):
                return self._interpret(arguments)
        return super()._run(arguments)

    @property
    def is_compiled(self) -> bool:
        """Whether machine code exists, in this process or in the cache."""
        if self._ready or self.cache_folder is None:
            return self._ready
        return any(Path(self.cache_folder).glob(f"*.{self.function.__qualname__}-*.nbi"))

    def _interpret(self, arguments: list[Any]) -> None:
        # Writing to copies lets the compiled kernel start afresh if time runs out.
        written = [i for i, kind in enumerate(self.signature) if getattr(kind, "mutable", False)]
        copies = list(arguments)
        for i in written:
            copies[i] = arguments[i].copy()
        with allowance.spending(self.function.__name__), np.errstate(all="ignore"):
            self.function(*copies)
        for i in written:
            arguments[i][...] = copies[i]


# None of these takes full fastmath, which would assume away the NaNs of gaps and failed refits.


def kernel(function: Callable[..., Any]) -> Kernel:
    """Compile without reordering any sum, so that a series' result ignores its batch."""
    return Kernel(function, {"contract"})


def summing_kernel(function: Callable[..., Any]) -> Kernel:
    """Compile a loop that is vectorized along time, which needs its sums to be reordered."""
    return Kernel(function, {"contract", "reassoc", "nsz"})


def portable_kernel(function: Callable[..., None]) -> Kernel:
    """Compile with every operation rounded as NumPy rounds it; see `allowance`."""
    return PortableKernel(function, set())


def step(function: _Function) -> _Function:
    """Mark a function that kernels call. It is compiled into them, with their liberties."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
