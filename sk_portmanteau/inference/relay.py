"""Brings warnings and errors back from workers, which would otherwise lose or mangle them."""

import copy
import sys
import threading
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any

#: A line of code that puts a number in its text could warn once for each series of a panel.
_TEXTS_FOR_EACH_LINE = 10


@dataclass(frozen=True)
class CaughtWarning:
    """A warning that can be sent between processes. Two are equal if they say the same."""

    text: str
    category: type[Warning]
    filename: str = field(compare=False)
    lineno: int = field(compare=False)
    module: str = field(compare=False)

    def raise_again(self) -> None:
        """Warn as the original line did, so that the user's filters apply."""
        if _recorder.logs:
            _recorder.logs[-1].append(self)
            return
        try:
            message = self.category(self.text)
        except TypeError:  # its constructor wants more than a text
            message = _rebuilt(self.category, (self.text,), {})
        warnings.warn_explicit(message, self.category, self.filename, self.lineno, self.module)


class _Recorder:
    """Python has one set of warning filters, so the threads that record share one hook."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._thread = threading.local()
        self._users = 0
        self._restore = ExitStack()
        self._show_as_usual = warnings.showwarning

    @property
    def logs(self) -> list[list[CaughtWarning]]:
        """The open records of this thread, the innermost last."""
        return vars(self._thread).setdefault("logs", [])

    def start(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._restore.enter_context(warnings.catch_warnings(action="always"))
                if warnings.showwarning != self._show:
                    self._show_as_usual = warnings.showwarning
                warnings.showwarning = self._show

    def stop(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()

    def _show(
        self, message: Any, category: Any, filename: str, lineno: int, *where: Any, **options: Any
    ) -> None:
        if not self.logs:
            self._show_as_usual(message, category, filename, lineno, *where, **options)
            return
        caught = CaughtWarning(str(message), category, filename, lineno, _module_of(filename))
        self.logs[-1].append(caught)


_recorder = _Recorder()


@cache
def _module_of(filename: str) -> str:
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == filename:
            return name
    return filename.removesuffix(".py")


@contextmanager
def recorded_warnings() -> Iterator[list[CaughtWarning]]:
    """Collect this thread's warnings. Unlike ``catch_warnings``, it is safe among threads."""
    log: list[CaughtWarning] = []
    _recorder.start()
    _recorder.logs.append(log)
    try:
        yield log
    finally:
        _recorder.logs.pop()
        _recorder.stop()


class OnceEach:
    """Raises each distinct warning that it is given, the first time only."""

    def __init__(self) -> None:
        self._raised: set[CaughtWarning] = set()
        self._by_line: Counter[tuple[str, int]] = Counter()

    def __call__(self, caught: Iterable[CaughtWarning]) -> None:
        for warning in caught:
            line = warning.filename, warning.lineno
            if warning not in self._raised and self._by_line[line] < _TEXTS_FOR_EACH_LINE:
                self._raised.add(warning)
                self._by_line[line] += 1
                warning.raise_again()


@dataclass(frozen=True)
class Delivery:
    """What a task returned, and what it warned of."""

    value: Any
    warnings: tuple[CaughtWarning, ...]


class TaskError(Exception):
    """Carries a task's error and that error's causes, which pickling alone would drop."""

    @classmethod
    def of(cls, error: Exception) -> "TaskError":
        chain = [error]
        while isinstance(cause := chain[-1].__cause__, Exception) and cause not in chain:
            chain.append(cause)
        trace = "".join(traceback.format_tb(error.__traceback__))
        return cls([_Portable(link) for link in chain], trace)

    def original(self) -> BaseException:
        """Return the task's own error."""
        chain, trace = self.args
        errors = [link.error if isinstance(link, _Portable) else link for link in chain]
        for error, cause in pairwise(errors):
            error.__cause__ = cause
        if errors[0].__traceback__ is None:  # it came from another process
            errors[0].add_note(f"Raised in a worker, at:\n{trace}")
        return errors[0]


@dataclass(frozen=True)
class _Portable:
    """Unpickles as its error, even if that error's constructor does not take its ``args``."""

    error: BaseException

    def __reduce__(self) -> Any:
        try:
            if copy.copy(self.error).args == self.error.args:
                return self.error.__reduce__()
        except (TypeError, ValueError):
            pass
        return _rebuilt, (type(self.error), self.error.args, vars(self.error))


def _rebuilt(kind: Any, args: tuple[Any, ...], attributes: dict[str, Any]) -> Any:
    error = kind.__new__(kind, *args)
    vars(error).update(attributes)
    return error


def deliver(function: Callable[[Any], Any], item: Any) -> Delivery:
    """Call ``function(item)`` on a worker."""
    with recorded_warnings() as caught:
        try:
            value = function(item)
        except Exception as error:
            raise TaskError.of(error) from None
    return Delivery(value, tuple(dict.fromkeys(caught)))
