"""Each task's own warnings. `warnings.catch_warnings` is of the whole process, and so mixes those of its threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock, _shared = threading.Lock(), ExitStack()
_records: dict[int, list[tuple[str, type[Warning]]]] = {}  # by thread


@contextmanager
def recorded_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """The text and category of each that this thread gives. Those of other threads are shown as usual."""
    thread = threading.get_ident()
    with _lock:
        if not _records:
            _shared.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", append=True)  # two products may have the same to say
            warnings.showwarning = _recorder(warnings.showwarning)
        outer, _records[thread] = _records.get(thread), []
    try:
        yield _records[thread]
    finally:
        with _lock:
            del _records[thread]
            _records.update({} if outer is None else {thread: outer})
            if not _records:
                _shared.close()


def _recorder(show: Any) -> Any:
    def record(message: object, category: type[Warning], *where: Any) -> None:
        if (own := _records.get(threading.get_ident())) is None:
            show(message, category, *where)
        else:
            own.append((str(message), category))

    return record
