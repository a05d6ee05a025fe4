"""From `n_jobs`, `progress` and sktime's `backend` to workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from joblib import parallel_config

from .._checks import between, choice, replicates, seed
from ..inference.resampling.monte_carlo import MonteCarlo
from ..inference.workers import Workers

_BACKENDS = ("None", "loky", "multiprocessing", "threading", "joblib", "dask", "ray")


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


def workers(n_jobs: Any, progress: Any, backend: Any = None, params: Any = None) -> Workers:
    """Check the options that say where work runs."""
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}")
    if progress not in ("auto", True, False, None):
        raise ValueError(f'progress must be "auto", True or False; got {progress!r}')
    if not isinstance(params, dict | None):
        raise ValueError(f"backend_params must be a dict; got {params!r}")
    backend = choice("backend", str(backend), _BACKENDS)
    if backend == "None":
        return Workers(n_jobs, progress or False)
    params = ({} if n_jobs is None or backend == "dask" else {"n_jobs": n_jobs}) | (params or {})
    return Workers(params.get("n_jobs"), progress or False, partial(_dispatch, backend, params))


def monte_carlo(test: Any) -> MonteCarlo:
    """Check a test's ``n_replicates``, ``p_threshold``, ``random_state`` and ``n_jobs``."""
    return MonteCarlo(
        replicates(test.n_replicates),
        between("p_threshold", test.p_threshold, 0, 1),
        seed(test.random_state),
        workers(test.n_jobs, "auto"),
    )
