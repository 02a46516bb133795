"""Running many independent tasks: in this process, in local ones, or on any `Executor`."""

import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfrail.runtime.errors import BayesfrailError, BayesfrailWarning, ModelError
from bayesfrail.runtime.ledger import Ledger
from bayesfrail.runtime.ledger import Result as Result
from bayesfrail.runtime.progress import Progress, say
from bayesfrail.runtime.threads import one_blas_thread
from bayesfrail.runtime.wording import counted, printable, quoted

#: What a new process needs before its first task, without PyMC and with it.
_START_SECONDS = (3.0, 10.0)
#: Small tasks travel together, in batches of about this length.
_BATCH_SECONDS = 0.25
#: Batches that may be out at once on an executor whose size is unknown.
_WINDOW = 512
_CONNECT_SECONDS = 10
_IN_WORKER = "BAYESFRAIL_WORKER"


@dataclass(frozen=True)
class Failure:
    """Why a task has no result."""

    reason: str

    def __str__(self) -> str:
        return self.reason


type Outcome = Result | Failure
type Work = Callable[[Any], Mapping[str, Any]]
type Queue = deque[tuple[str, Any]]
type Batches = dict[Future[tuple[list[Outcome], float]], list[tuple[str, Any]]]
type Outcomes = Iterator[tuple[str, Outcome]]


def run_all[Task](
    function: Callable[[Task], Mapping[str, Any]],
    tasks: Mapping[str, Task],
    *,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    label: str = "Fitting",
    shown: bool = True,
) -> dict[str, Result | Failure]:
    """`function(task)` for each task, in the tasks' order; a `Failure` where it raised or its worker died.

    `function` is at a module's top level, or a `partial` of such, and returns a dict of arrays or
    numbers. A task is any value that pickles, and holds its own seed. Tasks run with one BLAS thread and
    with the package's warnings off, wherever they run: what a reader must know belongs in the result.

    With `folder`, each result is written there as it arrives, and a task that is found there is not run
    again. Failures are not kept, so they are tried again.
    """
    check_executor(executor)
    ledger = None if folder is None else Ledger(folder, function)
    places = {name: ledger.place(name, task) for name, task in tasks.items()} if ledger else {}
    done: dict[str, Outcome] = {
        name: kept for name, path in places.items() if ledger and (kept := ledger.read(path)) is not None
    }
    if done:
        say(f"{label}: {len(done):,} of {counted(len(tasks), 'result')} found in the folder.", shown=shown)
    queue = deque((name, task) for name, task in tasks.items() if name not in done)
    if queue:
        outcomes: Any = _locally(function, queue) if executor is None else _on(executor, function, queue)
        # Also held here for a pool of threads, whose tasks would otherwise undo one another's settings.
        with Progress(label, len(tasks), shown=shown) as progress, _alike(), closing(outcomes):
            for name, outcome in outcomes:
                done[name] = outcome
                if ledger and not isinstance(outcome, Failure):
                    ledger.write(places[name], outcome)
                progress.update(len(done))
    return {name: done[name] for name in tasks}


def check_executor(executor: object) -> None:
    """Refuse what is not an executor, before any work is done."""
    if executor is not None and not isinstance(executor, Executor):
        remedy = "Pass client.get_executor()." if hasattr(executor, "get_executor") else "Or leave it out."
        raise ModelError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. {remedy}"
        )


@contextmanager
def connect(address: str) -> Iterator[Executor]:
    """An executor on the Dask scheduler at `address`. The cluster is left running afterwards."""
    if not isinstance(address, str) or not address.strip():
        raise ModelError(f"A scheduler's address is text such as 'tcp://host:8786', not {quoted(address)}.")
    try:
        import distributed
    except ImportError:
        raise BayesfrailError(
            "A scheduler needs Dask, which is not installed. Install it: pip install 'bayesfrail[dask]'."
        ) from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BayesfrailError(
            f"No Dask scheduler answers at {quoted(address)} ({printable(error)}). Check the address, and "
            "that `dask scheduler` is running there."
        ) from None
    try:
        if not client.nthreads():
            say("The scheduler has no workers yet. Tasks wait until `dask worker` joins it.")
        yield client.get_executor(pure=False)
    finally:
        client.close()


def _cores() -> int:
    """Those that this process may use, a container's quota considered; one inside a worker."""
    import loky

    return 1 if _IN_WORKER in os.environ else int(loky.cpu_count())


@contextmanager
def _alike() -> Iterator[None]:
    """The conditions that every task runs under, so that its result does not depend on the place."""
    quiet = warnings.catch_warnings(action="ignore", category=BayesfrailWarning)
    with one_blas_thread(), quiet:
        yield


def _attempt(function: Work, task: object) -> Outcome:
    try:
        result = {name: np.asarray(value) for name, value in function(task).items()}
    except Exception as error:
        return _failure(error)
    for name, array in result.items():
        if not isinstance(name, str) or array.dtype.kind in "OT":
            return Failure(f"The result {quoted(name)} is not a named array of numbers or text.")
    return result


def _failure(error: BaseException) -> Failure:
    kind = "" if isinstance(error, BayesfrailError) else f"{type(error).__name__}: "
    return Failure(printable(" ".join(f"{kind}{error}".split())))


def _run_batch(function: Work, tasks: list[Any]) -> tuple[list[Outcome], float]:
    """What a worker does: the outcomes, and the seconds that the last of them took."""
    with _alike():
        outcomes = [_attempt(function, task) for task in tasks[:-1]]
        started = time.perf_counter()
        return [*outcomes, _attempt(function, tasks[-1])], time.perf_counter() - started


def _locally(function: Work, queue: Queue) -> Outcomes:
    """Here, until the pace shows that processes would repay their start.

    The first task also leaves its compiled code on disk, where every worker then finds it.
    """
    cores, spent, count = _cores(), 0.0, 0
    while queue:
        name, task = queue.popleft()
        started = time.perf_counter()
        outcome = _attempt(function, task)
        last = time.perf_counter() - started
        spent, count = spent + last, count + 1
        yield name, outcome
        workers = min(cores, len(queue))
        saving = min(last, spent / count) * len(queue) * (1 - 1 / max(workers, 1))
        if saving > _START_SECONDS["pymc" in sys.modules]:
            yield from _in_processes(function, queue, workers)


def _in_processes(function: Work, queue: Queue, workers: int) -> Outcomes:
    """A worker that dies takes its pool with it. Whatever was out is then run alone, to find the culprit."""
    while queue:
        suspects: Queue = deque()
        with _pool(min(workers, len(queue))) as pool:
            yield from _until_broken(pool, function, queue, suspects, {}, window=2 * workers)
        while suspects:
            culprits: Queue = deque()
            with _pool(1) as pool:
                yield from _until_broken(pool, function, suspects, culprits, {}, window=1)
            for name, _ in culprits:
                yield name, Failure("Its process died, and again when it ran alone. Memory may have run out.")


@contextmanager
def _pool(workers: int) -> Iterator[Executor]:
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    import loky

    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_become_worker, initargs=(os.getpid(),), env={**threads, _IN_WORKER: "1"}
    )
    try:
        yield pool
    finally:
        pool.shutdown(wait=True, kill_workers=True)


def _become_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, which ends its workers; and do not outlive a parent that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on(executor: Executor, function: Work, queue: Queue) -> Outcomes:
    """On the caller's executor, which is neither mended nor shut down."""
    lost: Queue = deque()
    out: Batches = {}
    try:
        yield from _until_broken(executor, function, queue, lost, out, window=_WINDOW)
    finally:
        for future in out:
            future.cancel()
    for name, _ in (*lost, *queue):
        yield name, Failure("The executor was shut down, or broke when a worker died. Make a new one.")


def _until_broken(
    executor: Executor, function: Work, queue: Queue, lost: Queue, out: Batches, *, window: int
) -> Outcomes:
    """Work through the queue. If the executor breaks, stop, with what was out at the time in `lost`."""
    alone: Queue = deque()
    size = 1
    while out or ((queue or alone) and not lost):
        while (queue or alone) and not lost and len(out) < window:
            count = 1 if window == 1 else max(1, min(size, len(queue) // 8))
            batch = [alone.popleft()] if alone else [queue.popleft() for _ in range(count)]
            try:
                out[executor.submit(_run_batch, function, [task for _, task in batch])] = batch
            except Exception:
                lost.extend(batch)
        # With a timeout, since an endless wait cannot be interrupted on every platform.
        wait(out, timeout=0.5, return_when=FIRST_COMPLETED)
        for future in [future for future in out if future.done()]:
            batch = out.pop(future)
            try:
                outcomes, seconds = future.result()
            except BrokenExecutor:
                lost.extend(batch)
            except (Exception, CancelledError) as error:
                if len(batch) > 1:
                    alone.extend(batch)
                else:
                    yield batch[0][0], _failure(error)
            else:
                size = min(2 * size, max(1, int(_BATCH_SECONDS / max(seconds, 1e-6))))
                yield from zip((name for name, _ in batch), outcomes, strict=True)
    queue.extend(alone)
