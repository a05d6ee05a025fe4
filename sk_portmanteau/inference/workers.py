"""Where tasks run, and the progress bar that counts them."""

import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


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
    ) -> Generator[Any, None, None]:
        """Yield ``function(item)`` in order. Close the generator to stop early.

        Tasks go out in rounds, so that stopping cancels nothing and every backend reports
        progress. Items that are ranges count for their length in the bar.
        """
        width = self.width if len(items) > 1 else 1
        counts = [len(item) if isinstance(item, range) else 1 for item in items]
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                # The matrices are small: BLAS threads only compete with the workers.
                stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            bar = None
            if self.progress and len(items) > 1:
                from tqdm.auto import tqdm

                shown = {"disable": None, "delay": 2} if self.progress == "auto" else {}
                bar = stack.enter_context(tqdm(total=sum(counts), desc=label, leave=False, **shown))
            done, watched = 0, may_stop or (bar is not None and not bar.disable)
            while done < len(items):
                if width == 1:
                    results: Sequence[Any] = [function(items[done])]
                else:
                    size = max(2 * width, done // 4) if watched else max(32 * width, done // 2)
                    results = self._round(function, items[done : done + size], threads)
                if bar is not None:
                    bar.update(sum(counts[done : done + len(results)]))
                done += len(results)
                yield from results

    def _round(self, function: Callable[[Any], Any], items: Sequence[Any], threads: bool) -> Any:
        if self.dispatch:
            return self.dispatch(function, items)
        pool = Parallel(n_jobs=self.n_jobs, prefer="threads" if threads else None)
        return pool(delayed(function)(item) for item in items)
