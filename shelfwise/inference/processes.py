"""Worker processes on this machine."""

from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def process_pool(workers: int) -> Iterator[Executor]:
    """Its workers start with the first task, and end with the block even if they are busy."""
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(workers, env=_ONE_THREAD)
    try:
        yield pool
    except BrokenExecutor as error:
        raise OSError("A worker process died, perhaps for lack of memory. Run again, on fewer cores.") from error
    finally:
        pool.shutdown(kill_workers=True)
