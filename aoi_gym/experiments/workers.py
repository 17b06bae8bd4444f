"""Carrying out runs in local processes or on a Dask cluster. Workers never touch the results."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle

from aoi_gym._version import __version__
from aoi_gym.agents import catalogue
from aoi_gym.experiments.runs import Plan, Run, execute

Outcome = Run | str  # a run, or why there is none
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def run_locally(plans: Sequence[Plan], jobs: int) -> Iterator[tuple[Plan, Outcome]]:
    """Yield outcomes as they come.

    The standard pools fail every pending run when one process dies. Here it fails only its own.
    """
    context = multiprocessing.get_context("spawn")
    waiting = list(reversed(plans))
    processes: dict[Any, Any] = {}
    busy: dict[Any, Plan] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                pipe = next((pipe for pipe in processes if pipe not in busy), None)
                if pipe is None:
                    pipe, far_end = context.Pipe()
                    process = context.Process(target=_serve, args=(far_end,))
                    process.start()
                    processes[pipe] = process
                    far_end.close()
                busy[pipe] = waiting.pop()
                with contextlib.suppress(OSError):  # a dead process is noticed below
                    pipe.send(busy[pipe])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                try:
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    process = processes.pop(pipe)
                    process.join()
                    outcome = f"its process died with exit code {process.exitcode}"
                yield busy.pop(pipe), outcome
    finally:
        for process in processes.values():
            process.kill()
            process.join()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # for libraries not yet loaded
    os.dup2(2, 1)  # what an agent prints stays out of the command's own output
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            pipe.send(_attempt(pipe.recv()))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def run_on_dask(plans: Sequence[Plan], address: str) -> Iterator[tuple[Plan, Outcome]]:
    """Yield outcomes as they come. The scheduler gives a lost worker's runs to another."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ValueError('--scheduler needs the dask extra: pip install ".[dask]"') from error
    shipped = {name: _shipped(name) for name in {plan.agent for plan in plans}}
    try:
        client = Client(address, timeout=10)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address}") from error
    with client:
        futures = {
            client.submit(_attempt, plan, shipped[plan.agent], __version__, pure=False): plan
            for plan in plans
        }
        for future in as_completed(list(futures)):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = f"Dask could not finish it: {error!r}"
            yield futures.pop(future), outcome


def _shipped(name: str) -> bytes | None:
    """A user's agent with its module's code, which a worker has no other way to find."""
    if name in catalogue.AGENTS:
        return None
    agent = catalogue.load_agent(name)
    modules = {name.partition(":")[0], getattr(agent, "__module__", "")} & sys.modules.keys()
    for module in modules:
        cloudpickle.register_pickle_by_value(sys.modules[module])
    try:
        return bytes(cloudpickle.dumps(agent))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(sys.modules[module])


def _attempt(plan: Plan, shipped: bytes | None = None, version: str = __version__) -> Outcome:
    if version != __version__:
        return f"the worker has aoi-gym {__version__}, and this sweep {version}"
    try:
        return execute(plan, cloudpickle.loads(shipped) if shipped else None)
    except (Exception, SystemExit):
        return traceback.format_exc()
