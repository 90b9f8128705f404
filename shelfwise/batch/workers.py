"""Run one function on many products, in this process, on this machine's cores, or on a Dask cluster."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import Any

from shelfwise.batch.recording import recorded_warnings
from shelfwise.data.errors import InputError
from shelfwise.data.progress import tracked
from shelfwise.inference.processes import process_pool
from shelfwise.inference.sampling import resolve_cores

_TASKS_PER_WORKER = 4  # enough that a slow task at the head of the line leaves no worker idle
Tasks = Iterable[tuple[str, tuple[Any, ...]]]  # each one's name and arguments


@dataclass(frozen=True)
class Outcome:
    """What came of one task: a value or an error, and the warnings on the way."""

    name: str
    value: Any = None
    error: str | None = None
    warned: tuple[tuple[str, type[Warning]], ...] = ()


def _attempt(function: Callable[..., Any], name: str, arguments: tuple[Any, ...]) -> Outcome:
    value = error = None
    with recorded_warnings() as caught:
        try:
            value = function(*arguments)
        except InputError as problem:
            error = str(problem)
        except Exception as problem:
            if _is_the_machines(problem):
                raise
            error = f"{type(problem).__name__}: {problem}"
    return Outcome(name, value, error, tuple(dict.fromkeys(caught)))


def _is_the_machines(problem: object) -> bool:
    """A full disk is not one product's failure."""
    return isinstance(problem, OSError) and not isinstance(problem, TimeoutError)


def _attempt_call(name: str, call: Callable[[], Any]) -> Outcome:
    return _attempt(call, name, ())


def run_each(function: Callable[..., Any], tasks: Tasks, *, workers: int, client: Any = None) -> Iterator[Outcome]:
    with Workers(workers, workers, client) as own:
        yield from own.run(function, tasks)


class Workers(ExitStack):
    """For passes over `count` products. Processes take seconds to start, so they last until the block ends."""

    def __init__(self, count: int, cores: int | None, client: Any, progress: bool = False) -> None:
        super().__init__()
        self.cores, self.client, self.progress = resolve_cores(cores), client, progress
        self.size = max(min(self.cores, count), 1)

    @cached_property
    def _pool(self) -> Executor:
        self.callback(vars(self).pop, "_pool")
        return self.enter_context(process_pool(self.size))

    def run(self, function: Callable[..., Any], tasks: Tasks) -> Iterator[Outcome]:
        """Outcomes in order. Tasks are drawn only as workers free up, so memory does not grow with them."""
        if self.client is not None:
            outcomes = _on_cluster(self.client, function, tasks)
        elif self.size > 1:
            outcomes = _on(self._pool, _TASKS_PER_WORKER * self.size, function, tasks)
        else:
            outcomes = (_attempt(function, name, arguments) for name, arguments in tasks)
        for outcome in outcomes:
            for message, category in outcome.warned:
                warnings.warn(message, category, stacklevel=2)
            yield outcome

    def fit(
        self,
        function: Callable[..., Any],
        blocks: list[list[str]],
        arguments_of: Callable[[list[str]], tuple[Any, ...]],
    ) -> Iterator[tuple[list[str], Outcome]]:
        """`run` on blocks of products, with a progress bar. `function` is also given the cores that it may use.

        A block that fails is run again in halves, so that only the product at fault is lost.
        """
        cores = 1 if self.client else self.cores // self.size

        def each(some: list[list[str]]) -> Iterator[tuple[list[str], Outcome]]:
            outcomes = self.run(function, ((names[0], (*arguments_of(names), cores)) for names in some))
            for names, outcome in zip(some, outcomes, strict=True):
                if outcome.error and len(names) > 1:
                    yield from each([names[: len(names) // 2], names[len(names) // 2 :]])
                else:
                    yield names, outcome

        by_product = (found for found in each(blocks) for _ in found[0])
        shown = tracked(by_product, sum(map(len, blocks)), "Fitting products", self.progress)
        return (next(same) for _, same in groupby(shown, key=id))


def _on_cluster(client: Any, function: Callable[..., Any], tasks: Tasks) -> Iterator[Outcome]:
    from shelfwise.batch.cluster import Cluster

    # Wrapped, since Dask would look for tasks of its own inside a tuple.
    wrapped = ((name, partial(function, *arguments)) for name, arguments in tasks)
    for name, result in Cluster(client, _TASKS_PER_WORKER).run(_attempt_call, wrapped):
        if _is_the_machines(result):
            raise result
        yield result if isinstance(result, Outcome) else Outcome(name, error=f"{type(result).__name__}: {result}")


def _on(executor: Executor, width: int, function: Callable[..., Any], tasks: Tasks) -> Iterator[Outcome]:
    running: deque[tuple[str, Future[Outcome]]] = deque()
    try:
        for name, arguments in tasks:
            running.append((name, executor.submit(_attempt, function, name, arguments)))
            while running and (len(running) >= width or running[0][1].done()):
                yield _collect(*running.popleft())
        while running:
            yield _collect(*running.popleft())
    finally:
        for _, future in running:
            future.cancel()


def _collect(name: str, future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except (OSError, BrokenExecutor):
        raise
    except Exception as problem:  # such as a result that cannot be sent back
        return Outcome(name, error=f"{type(problem).__name__}: {problem}")
