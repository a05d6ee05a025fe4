"""Recording warnings, in a way that is safe among threads, and raising them again elsewhere."""

import re
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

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
        if _recorder.records:
            _recorder.records[-1].add(self, self._message())
            return
        warnings.warn_explicit(
            self._message(), self.category, self.filename, self.lineno, self.module
        )

    def _message(self) -> Warning:
        try:
            return self.category(self.text)
        except TypeError:  # its constructor wants more than a text
            return self.category.__new__(self.category, self.text)


class Filter(NamedTuple):
    """One of Python's warning filters. It names its class, which another process may lack."""

    action: str
    text: str
    category: str
    module: str
    lineno: int

    def matches(self, warning: CaughtWarning) -> bool:
        return bool(
            self.category in map(_full_name, warning.category.__mro__)
            and re.match(self.text, warning.text, re.IGNORECASE)
            and re.match(self.module, warning.module)
            and self.lineno in (0, warning.lineno)
        )


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _pattern(value: Any) -> str:
    """Python's own filters hold a plain name where those of users hold a regular expression."""
    if isinstance(value, str):
        return f"{re.escape(value)}$"
    return "" if value is None else value.pattern


def filters_in_force() -> tuple[Filter, ...]:
    """Return the filters that decide whether a warning of this thread is an error."""
    if _recorder.records:
        return _recorder.records[-1].filters
    return tuple(
        Filter(action, _pattern(text), _full_name(category), _pattern(module), lineno)
        for action, text, categories, module, lineno in warnings.filters
        for category in (categories if isinstance(categories, tuple) else [categories])
    )


@dataclass
class _Record:
    filters: tuple[Filter, ...]
    caught: list[CaughtWarning] = field(default_factory=list)

    def add(self, warning: CaughtWarning, message: Warning) -> None:
        deciding = next((each for each in self.filters if each.matches(warning)), None)
        if deciding and deciding.action == "error":
            raise message
        self.caught.append(warning)


class _Recorder:
    """Python has one set of warning filters, so the threads that record share one hook."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._thread = threading.local()
        self._users = 0
        self._restore = ExitStack()
        self._show_as_usual = warnings.showwarning

    @property
    def records(self) -> list[_Record]:
        """The open records of this thread, the innermost last."""
        return vars(self._thread).setdefault("records", [])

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
        if not self.records:
            self._show_as_usual(message, category, filename, lineno, *where, **options)
            return
        caught = CaughtWarning(str(message), category, filename, lineno, _module_of(filename))
        self.records[-1].add(caught, message)


_recorder = _Recorder()


@cache
def _module_of(filename: str) -> str:
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == filename:
            return name
    return filename.removesuffix(".py")


@contextmanager
def recorded_warnings(filters: tuple[Filter, ...] = ()) -> Iterator[list[CaughtWarning]]:
    """Collect this thread's warnings, except those that ``filters`` turn into errors."""
    record = _Record(filters)
    _recorder.start()
    _recorder.records.append(record)
    try:
        yield record.caught
    finally:
        _recorder.records.pop()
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
