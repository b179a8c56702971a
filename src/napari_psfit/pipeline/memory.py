"""Results that several threads need, each made once."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Memory(Generic[Value]):
    """The last few results. Threads that ask for the same one wait for the first to make it.

    If that fails, the next one tries. It is pickled empty.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._results: OrderedDict[Hashable, Future[Value]] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self._size,)

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            is_new = key not in self._results
            result = self._results.setdefault(key, Future())
            self._results.move_to_end(key)
            if len(self._results) > self._size:
                self._results.popitem(last=False)
        if not is_new:
            return self.get(key, make) if result.exception() else result.result()
        try:
            result.set_result(make())
        except BaseException:
            with self._lock:
                self._results.pop(key, None)
            result.set_exception(LookupError())  # not the error, whose traceback holds arrays
            raise
        return result.result()
