"""Where tasks run, what they take along and bring back, and the progress bar that counts them."""

import gc
import pickle
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from enum import Enum
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import ThreadingBackend, get_active_backend

from .checks import choice
from .exceptions import describe
from .warnings import CaughtWarning, Filter, OnceEach, filters_in_force, recorded_warnings

#: Seconds before ``progress="auto"`` shows its bar.
_BAR_DELAY = 2
#: The fewest tasks a worker gets in a round: few if someone waits for them, else enough to
#: make the pause between rounds negligible.
_WATCHED_ROUND = 2
_UNWATCHED_ROUND = 32
_limiting = threading.Lock()

_BACKENDS = ("None", "loky", "multiprocessing", "threading", "joblib", "dask", "ray")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The matrices are small, so BLAS threads only compete with the workers."""
    if not _limiting.acquire(blocking=False):  # an outer run has done it, and it is not free
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


@cache
def _default_sklearn_config() -> dict[str, Any]:
    """Ask a new thread, which is all that a worker would know."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(sys.modules["sklearn"].get_config).result()


@dataclass(frozen=True)
class _Context:
    """The caller's settings that a new thread or process does not inherit."""

    filters: tuple[Filter, ...]
    numpy_errors: dict[str, Any]
    sklearn_config: dict[str, Any] | None

    @classmethod
    def here(cls) -> "_Context":
        config = sys.modules["sklearn"].get_config() if "sklearn" in sys.modules else None
        if config is not None and config == _default_sklearn_config():
            config = None  # a worker then need not import scikit-learn
        return cls(filters_in_force(), dict(np.geterr()), config)


class Delivery(NamedTuple):
    """What a task returned, and what it warned of."""

    value: Any
    warnings: tuple[CaughtWarning, ...]


class TaskError(Exception):
    """Carries a task's error, with the traceback and the causes that pickling alone would drop."""

    @property
    def error(self) -> BaseException:
        # Ray raises a subclass of this, whose argument is the instance that the task raised.
        return self.args[0].error if isinstance(self.args[0], TaskError) else self.args[0]

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle
        from tblib import pickling_support

        pickling_support.install(self.error)  # too late for the pickler that is calling
        with suppress(Exception):
            return _unpickled, (cloudpickle.dumps(self.error),)
        with suppress(Exception):  # a cause holds something that cannot be pickled, such as a lock
            self.error.__cause__ = None
            self.error.__context__ = None
            return _unpickled, (cloudpickle.dumps(self.error),)
        return TaskError, (RuntimeError(describe(self.error)),)


def _unpickled(error: bytes) -> TaskError:
    return TaskError(pickle.loads(error))


@contextmanager
def collector_paused() -> Iterator[None]:
    """Many short-lived objects would have the garbage collector walk the whole heap, repeatedly."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Parcel(list[Any]):
    """A list of many small objects that is pickled in one piece, on its way to or from a worker.

    Thousands of small arrays take as long to pickle as to compute, and joblib would look at each.
    So the objects of this package go as a column for each attribute.
    """

    @collector_paused()
    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _opened, (cloudpickle.dumps(_packed(list(self)), pickle.HIGHEST_PROTOCOL),)


@collector_paused()
def _opened(parcel: bytes) -> list[Any]:
    return list(_unpacked(pickle.loads(parcel)))


class _Columns(NamedTuple):
    """Dicts with the same keys, or objects of one ``kind`` with the same attributes."""

    kind: type
    columns: dict[Any, Any]


class _Mixed(NamedTuple):
    """Values of several forms: the ``parts`` that have one, and the part of each value."""

    parts: list[Any]
    numbers: list[int]


@cache
def _is_plain(kind: type) -> bool:
    """Whether a class of this package is pickled by its attributes alone."""
    methods = ("__getstate__", "__reduce__")
    is_usual = all(getattr(kind, name) is getattr(object, name) for name in methods)
    is_ours = kind.__module__.startswith("sk_portmanteau.")
    return is_ours and is_usual and not issubclass(kind, tuple | list | dict | Enum)


def _form(value: Any) -> Any:
    kind: Any = type(value)
    if kind is np.float64 or (kind is np.ndarray and value.ndim):
        return np.ndarray, value.shape, value.dtype
    if kind is dict or _is_plain(kind):
        return kind, *(value if kind is dict else vars(value))
    return None


def _packed(values: Sequence[Any]) -> Any:
    if 2 * len(set(map(id, values))) <= len(values) + 1:  # pickle keeps shared values once
        return values
    forms: dict[Any, int] = {}
    numbers = [forms.setdefault(form, len(forms)) for form in map(_form, values)]
    if len(forms) > 1:
        parts: list[list[Any]] = [[] for _ in forms]
        for number, value in zip(numbers, values, strict=True):
            parts[number].append(value)
        return _Mixed(list(map(_packed, parts)), numbers)
    (form,) = forms
    if form is None or len(form) == 1:
        return values
    if form[0] is np.ndarray:
        return np.array(values)
    states: Any = values if form[0] is dict else map(vars, values)
    columns = map(_packed, zip(*map(dict.values, states), strict=True))
    return _Columns(form[0], dict(zip(form[1:], columns, strict=True)))


def _unpacked(packed: Any) -> Any:
    if isinstance(packed, _Mixed):
        parts = [iter(_unpacked(part)) for part in packed.parts]
        return [next(parts[number]) for number in packed.numbers]
    if not isinstance(packed, _Columns):
        return packed
    rows = zip(*map(_unpacked, packed.columns.values()), strict=True)
    states = [dict(zip(packed.columns, row, strict=True)) for row in rows]
    if packed.kind is dict:
        return states
    objects: list[Any] = [object.__new__(packed.kind) for _ in states]
    for each, state in zip(objects, states, strict=True):
        object.__setattr__(each, "__dict__", state)
    return objects


def _deliver(function: Callable[[Any], Any], context: _Context, item: Any) -> Delivery:
    """Call ``function(item)`` on a worker, as the caller itself would."""
    with ExitStack() as stack:
        if context.sklearn_config is not None:
            from sklearn import config_context

            stack.enter_context(config_context(**context.sklearn_config))
        stack.enter_context(np.errstate(**context.numpy_errors))
        caught = stack.enter_context(recorded_warnings(context.filters))
        try:
            value = function(item)
        except Exception as error:
            raise TaskError(error) from None
    return Delivery(value, tuple(dict.fromkeys(caught)))


@dataclass(frozen=True)
class Workers:
    """Runs tasks here, on joblib, or through ``dispatch(function, items)`` if one is given."""

    n_jobs: int | None = 1
    progress: bool | str = False
    dispatch: Callable[[Callable[[Any], Any], Sequence[Any]], Sequence[Any]] | None = None

    @property
    def width(self) -> int:
        """How many tasks can run at once, as far as is known."""
        if self.dispatch:
            return max(effective_n_jobs(self.n_jobs or -1), 2)
        return effective_n_jobs(self.n_jobs)

    def run(
        self,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        label: str,
        *,
        threads: bool = False,
        may_stop: bool = False,
        counts: Sequence[int] | None = None,
        prepare: Callable[[Any], Any] | None = None,
    ) -> Generator[Any, None, None]:
        """Yield ``function(item)`` in order. Close the generator to stop early.

        Tasks go out in rounds, so that stopping cancels nothing and every backend reports
        progress. ``counts`` says how far each item moves the bar. What the workers warn
        of is raised here, once each, and so is their first error, with its cause. ``prepare``
        makes an item cheaper to send, and runs here while the workers are at the earlier ones.
        """
        width = self.width if len(items) > 1 else 1
        counts = counts or [len(item) if isinstance(item, range) else 1 for item in items]
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                stack.enter_context(_one_blas_thread())
            bar = None
            if self.progress and len(items) > 1:
                bar = stack.enter_context(self._bar(sum(counts), label))
            watched = may_stop or (bar is not None and not bar.disable)
            warn = OnceEach()
            done = 0
            while done < len(items):
                if width == 1:
                    results = [function(items[done])]
                else:
                    size = _round_size(width, done, watched=watched)
                    chosen = items[done : done + size]
                    sent = map(prepare, chosen) if prepare else chosen
                    deliveries = self._round(function, sent, threads=threads)
                    warn(warning for delivery in deliveries for warning in delivery.warnings)
                    results = [delivery.value for delivery in deliveries]
                if bar is not None:
                    bar.update(sum(counts[done : done + len(results)]))
                done += len(results)
                yield from results

    def _bar(self, total: int, label: str) -> Any:
        from tqdm.auto import tqdm

        if self.progress == "auto":
            return tqdm(total=total, desc=label, leave=False, disable=None, delay=_BAR_DELAY)
        return tqdm(total=total, desc=label, leave=False)

    def _round(
        self, function: Callable[[Any], Any], items: Iterable[Any], *, threads: bool
    ) -> Sequence[Delivery]:
        task = partial(_deliver, function, _Context.here())
        # Recording here too puts the filters back, whatever the threads did to them meanwhile.
        with recorded_warnings() as backend_warnings:
            try:
                deliveries = self._send(task, items, threads=threads)
                error = None
            except TaskError as carrier:
                error = carrier.error
        OnceEach()(backend_warnings)
        if error is not None:
            raise error
        return deliveries

    def _send(
        self, task: Callable[[Any], Delivery], items: Iterable[Any], *, threads: bool
    ) -> Sequence[Delivery]:
        if self.dispatch:
            return self.dispatch(task, list(items))
        prefer = "threads" if threads else None
        if isinstance(get_active_backend(prefer)[0], ThreadingBackend):
            # joblib looks for results only every 10 ms, which is as long as a task may take.
            with ThreadPoolExecutor(self.width) as executor:
                return list(executor.map(task, items))
        pool = Parallel(n_jobs=self.n_jobs, prefer=prefer, pre_dispatch="all", batch_size=1)
        return pool(delayed(task)(item) for item in items)


def _round_size(width: int, done: int, *, watched: bool) -> int:
    """Rounds grow with the work done, so that a long job has few of them."""
    if watched:
        return max(_WATCHED_ROUND * width, done // 4)
    return max(_UNWATCHED_ROUND * width, done // 2)


def _call(function: Callable[[Any], Any], numbered: tuple[int, Any], meta: Any) -> Any:
    position, item = numbered
    return position, function(item)


def _dispatch(backend: str, params: Any, function: Any, items: Sequence[Any]) -> Sequence[Any]:
    from sktime.utils.parallel import parallelize

    # joblib's ``return_as`` may give a generator, and in any order.
    run = partial(parallelize, partial(_call, function), list(enumerate(items)), None, backend)
    if backend == "joblib" and params.get("backend") == "dask":
        with parallel_config("dask"):  # Parallel(backend="dask") fails in joblib 1.6
            results = dict(run(params | {"backend": None}))
    else:
        results = dict(run(params))
    if len(results) < len(items):
        raise ValueError(f"with backend_params={params!r}, the backend left tasks undone")
    return [results[position] for position in range(len(items))]


def workers_of(estimator: Any, progress: Any = "auto") -> Workers:
    """Resolve an estimator's ``n_jobs`` and, if it has them, ``backend`` and ``backend_params``.

    As in sktime, options without a backend are loky's, and the estimator's configuration decides
    if neither is given.
    """
    # "deprecated" is the default in sktime's search, whose parameters users may copy.
    n_jobs = None if estimator.n_jobs == "deprecated" else estimator.n_jobs
    backend = getattr(estimator, "backend", None)
    params = getattr(estimator, "backend_params", None)
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}")
    if progress not in ("auto", True, False, None):
        raise ValueError(f'progress must be "auto", True or False; got {progress!r}')
    if not isinstance(params, dict | None):
        raise ValueError(f"backend_params must be a dict; got {params!r}")
    if backend is None and params:
        backend = "loky"
    elif backend is None:
        config = estimator.get_config()
        backend = config.get("backend:parallel")
        params = config.get("backend:parallel:params")
    backend = choice("backend", str(backend), _BACKENDS)
    if backend == "None":
        return Workers(n_jobs, progress or False)
    params = ({} if n_jobs is None or backend == "dask" else {"n_jobs": n_jobs}) | (params or {})
    return Workers(params.get("n_jobs"), progress or False, partial(_dispatch, backend, params))
