"""Decorators that compile a loop on first use, and the annotations of its arguments."""

import hashlib
import inspect
import pkgutil
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba import types
from numba.extending import register_jitable

from .._core.exceptions import describe
from .._core.types import Array
from .._version import __version__
from . import allowance

_PACKAGE = __name__.partition(".")[0]


def _read_only(dtype: Any, ndim: int) -> types.Array:
    return types.Array(dtype, ndim, "C", readonly=True)


# Arrays that a compiled loop reads. They are converted to this type and to C order if need be.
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
_LONGEST_CAUSE = 200
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Compiled loops need neither of these steps, and a new environment waits for them.
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}


def _fingerprint() -> str:
    """Name what machine code depends on besides its loop's file, which numba itself watches."""
    processor = getattr(numba.config, "CPU_NAME", None) or get_host_cpu_name()
    digest = hashlib.sha256(f"{__version__} {processor}".encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


_FINGERPRINT = _fingerprint()


@cache
def _explain_the_pause() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("sk_portmanteau: compiling for first use (a few seconds)...", file=sys.stderr)


class _Cache:
    """The files that numba keeps for one loop, and a checksum of them.

    numba would run damaged machine code, or fail on it for ever.
    """

    def __init__(self, folder: str, name: str) -> None:
        python = "py{}{}".format(*sys.version_info)
        self.folder = Path(folder)
        self.pattern = f"*.{name}-*.{python}*.nb[ic]"
        self.seal = self.folder / f"{name}.{python}.sha256"

    def files(self) -> list[Path]:
        return sorted(self.folder.glob(self.pattern))

    def _checksum(self) -> bytes:
        return hashlib.sha256(b"".join(path.read_bytes() for path in self.files())).digest()

    def is_sound(self) -> bool:
        try:
            return self.seal.read_bytes() == self._checksum()
        except OSError:
            return False

    def clear(self) -> None:
        for path in self.files():
            path.unlink(missing_ok=True)

    def vouch(self) -> None:
        """Record the files as they now are."""
        with suppress(OSError):  # the next process then compiles for itself
            if not self.is_sound():
                self.seal.write_bytes(self._checksum())


def _numba_type(annotation: Any) -> types.Type:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    for extra in get_args(annotation):
        if isinstance(extra, types.Array):
            return extra
    raise TypeError(f"annotate a loop's arrays as Vector, Matrix and so on; got {annotation}")


def _converter(kind: types.Type) -> Callable[[Any], Any]:
    if not isinstance(kind, types.Array):
        return kind.cast_python_value
    if kind.mutable:
        return np.asarray
    return partial(np.ascontiguousarray, dtype=np.dtype(kind.dtype.name))


class CompiledLoop:
    """A function that is compiled, or read from the cache, when it is first called.

    Its annotations fix its only signature. So it is compiled once, whatever it is passed, and
    compiling ahead leaves nothing for later.
    """

    _lock = threading.Lock()

    def __init__(self, function: Callable[..., Any], fastmath_flags: set[str]) -> None:
        parameters = inspect.signature(function).parameters.values()
        function.__qualname__ += f"_{_FINGERPRINT}"  # numba names the cache's files after it
        self.function = function
        self.signature = tuple(_numba_type(parameter.annotation) for parameter in parameters)
        self._converters = [_converter(kind) for kind in self.signature]
        self._options = {"fastmath": fastmath_flags, **_OPTIONS}
        self._ready = False

    @cached_property
    def dispatcher(self) -> Any:
        try:
            return numba.njit(self.function, cache=True, **self._options)
        except RuntimeError:  # no writable cache folder
            return numba.njit(self.function, **self._options)

    @property
    def cache_folder(self) -> str | None:
        """Where the machine code is kept; None if no folder is writable."""
        return getattr(getattr(self.dispatcher, "stats", None), "cache_path", None)

    @property
    def _cache(self) -> _Cache | None:
        folder = self.cache_folder
        return None if folder is None else _Cache(folder, self.function.__qualname__)

    def compile(self) -> None:
        """Make the machine code ready."""
        with self._lock:
            if self._ready:
                return
            try:
                self._load_or_compile()
            except Exception as error:
                raise RuntimeError(
                    f"numba {numba.__version__} could not compile {self.function.__name__} "
                    f"({describe(error)[:_LONGEST_CAUSE]}). Install another version of numba, or "
                    "set NUMBA_DISABLE_JIT=1 to run slowly without it"
                ) from error
            self._ready = True

    def _load_or_compile(self) -> None:
        from . import lowering  # noqa: F401  (it teaches numba the lanes)

        stored = self._cache
        try:
            if stored and not stored.is_sound():
                _explain_the_pause()
                stored.clear()
            self.dispatcher.compile(self.signature)
        except OSError:  # a full disk, or files that belong to another user
            self.dispatcher = numba.njit(self.function, **self._options)
            self.dispatcher.compile(self.signature)
        else:
            if stored:
                stored.vouch()
        self.dispatcher.disable_compile()

    def __call__(self, *arguments: Any) -> Any:
        pairs = zip(self._converters, arguments, strict=True)
        converted = [convert(argument) for convert, argument in pairs]
        if jit_is_disabled():
            with np.errstate(all="ignore"):
                return self.function(*converted)
        return self._run(converted)

    def _run(self, arguments: list[Any]) -> Any:
        if not self._ready:
            self.compile()
        return self.dispatcher(*arguments)


def jit_is_disabled() -> bool:
    """Whether ``NUMBA_DISABLE_JIT`` asks for plain Python, as is usual for measuring coverage."""
    return bool(getattr(numba.config, "DISABLE_JIT", False))


class PortableLoop(CompiledLoop):
    """A compiled loop of lanes alone, which NumPy can run with the same result, bit for bit."""

    def _run(self, arguments: list[Any]) -> None:
        if allowance.seconds_left(self.function.__name__) > 0 and not self.is_compiled:
            with suppress(allowance.UsedUp):
                return self._interpret(arguments)
        return super()._run(arguments)

    @property
    def is_compiled(self) -> bool:
        """Whether machine code exists, in this process or in the cache."""
        return self._ready or bool(self._cache and self._cache.files())

    def _interpret(self, arguments: list[Any]) -> None:
        # Writing to copies lets the compiled loop start afresh if time runs out.
        written = [i for i, kind in enumerate(self.signature) if getattr(kind, "mutable", False)]
        copies = list(arguments)
        for i in written:
            copies[i] = arguments[i].copy()
        with allowance.spending(self.function.__name__), np.errstate(all="ignore"):
            self.function(*copies)
        for i in written:
            arguments[i][...] = copies[i]


# None of these takes full fastmath, which would assume away the NaNs of gaps and failed refits.


def compiled(function: Callable[..., Any]) -> CompiledLoop:
    """Compile without reordering any sum, so that a series' result ignores its batch."""
    return CompiledLoop(function, {"contract"})


def compiled_sum(function: Callable[..., Any]) -> CompiledLoop:
    """Compile a loop that is vectorized along time, which needs its sums to be reordered."""
    return CompiledLoop(function, {"contract", "reassoc", "nsz"})


def portable(function: Callable[..., None]) -> CompiledLoop:
    """Compile with every operation rounded as NumPy rounds it; see `allowance`."""
    return PortableLoop(function, set())


def step(function: _Function) -> _Function:
    """Mark a function that compiled loops call. It is inlined, with their flags."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def all_loops() -> list[CompiledLoop]:
    """Return each compiled loop once. No list is kept, so none can be forgotten."""
    loops: dict[CompiledLoop, None] = {}
    for module in pkgutil.walk_packages(import_module(_PACKAGE).__path__, f"{_PACKAGE}."):
        # The readers of files have no loops, and need optional packages.
        if not module.name.startswith((f"{_PACKAGE}.__main__", f"{_PACKAGE}.cli.files")):
            members = vars(import_module(module.name)).values()
            loops.update((member, None) for member in members if isinstance(member, CompiledLoop))
    return list(loops)
