"""Tasks on a Dask cluster, whose workers may come and go and whose scheduler may be lost."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from shelfwise.data.errors import InputError
from shelfwise.version import __version__

_POLL_SECONDS = 1.0
_ANSWER_SECONDS = 30.0  # a scheduler that is silent for this long counts as lost


class Cluster:
    def __init__(self, client: Any, tasks_per_thread: int) -> None:
        self._client, self._tasks_per_thread = client, tasks_per_thread
        self._checked: set[str] = set()
        self._width, self._counted_at = 0, -_POLL_SECONDS
        with self._connected():
            _require_version("scheduler", client.run_on_scheduler(_version_finder()))

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
        """Each name in order, with its result, or with the error that ended that task alone."""
        running: deque[tuple[str, Any]] = deque()
        waiting = iter(tasks)
        try:
            while True:
                while len(running) < self._current_width() and (task := next(waiting, None)):
                    with self._connected():
                        running.append((task[0], self._client.submit(function, *task, pure=False)))
                if not running:
                    return
                with self._connected():
                    result = _result(running[0][1])
                if result is not None:
                    yield running.popleft()[0], result
        finally:
            for _, future in running:
                future.release()

    def _current_width(self) -> int:
        """How many tasks to keep in flight. Asking also shows that the scheduler is still there."""
        if time.monotonic() - self._counted_at >= _POLL_SECONDS:
            with self._connected():
                threads = self._client.nthreads(callback_timeout=_ANSWER_SECONDS)
                if new := list(threads.keys() - self._checked):
                    # One that has just left is no concern.
                    for address, version in self._client.run(_version_finder(), workers=new, on_error="ignore").items():
                        _require_version(f"worker {address}", version)
            self._checked |= threads.keys()
            self._width, self._counted_at = self._tasks_per_thread * max(sum(threads.values()), 1), time.monotonic()
        return self._width

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """No failure of the cluster may pass for one of a product."""
        try:
            if self._client.status != "running":
                raise ConnectionError(f"the client is {self._client.status}")
            yield
        except InputError:
            raise
        except Exception as error:
            raise ConnectionError(
                f"The Dask scheduler was lost, or the cluster failed ({type(error).__name__}: {error!s:.100}). "
                "Fits in a folder are kept: run the same again to carry on."
            ) from error


def _result(future: Any) -> Any:
    """None if it is not ready soon."""
    with suppress(TimeoutError):  # of the waiting alone: a task may raise one too
        future.exception(timeout=_POLL_SECONDS)
    if not future.done():
        return None
    error = future.exception()
    return error if future.status == "error" else future.result()


def _version_finder() -> Callable[[], str | None]:
    """A local function is sent whole, and so runs where shelfwise is missing too."""

    def version():  # type: ignore[no-untyped-def]
        try:
            return import_module("shelfwise.version").__version__
        except ImportError:
            return None

    return version


def _require_version(where: str, version: str | None) -> None:
    if version != __version__:
        found = "no shelfwise" if version is None else f"shelfwise {version}"
        raise InputError(
            f"The Dask {where} has {found}, and this machine has {__version__}. "
            "Install the same on the scheduler and on every worker."
        )
