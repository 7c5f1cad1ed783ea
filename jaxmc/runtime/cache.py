"""The one cache: of compiled stages, traced graphs and whatever else is costly to make again."""

import functools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Entries, of a few megabytes at most. A first fit makes about 20, and new shapes of data 12.
SIZE = 384

_recent: OrderedDict[Hashable, Any] = OrderedDict()
_making: "weakref.WeakValueDictionary[Hashable, threading.RLock]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


def cached(key: Hashable, make: Callable[[], T]) -> T:
    """The value for `key`, which stays for as long as it is in recent use.

    A thread that needs what another is making waits for that, and for nothing else.
    """
    with _lock:
        if key in _recent:
            _recent.move_to_end(key)
            return _recent[key]
        own = _making.setdefault(key, threading.RLock())
    with own:
        with _lock:
            if key in _recent:
                return _recent[key]
        value = make()
        with _lock:
            _recent[key] = value
            if len(_recent) > SIZE:
                _recent.popitem(last=False)
    return value


def memoised(function: F) -> F:
    """For a function of hashable, positional arguments."""

    @functools.wraps(function)
    def run(*args: Hashable) -> Any:
        return cached((function, *args), lambda: function(*args))

    return cast(F, run)


def clear() -> None:
    with _lock:
        _recent.clear()
