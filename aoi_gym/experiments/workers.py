"""Carrying out runs in local processes, or on a Dask cluster. Workers never write results.

A Dask task only starts a fresh process for its run. So a run that crashes takes no worker with it,
an agent may start processes of its own, and the scheduler sees nothing but bytes.
"""

import concurrent.futures
import multiprocessing
import os
import pickletools
import sys
import threading
import traceback
from collections.abc import Callable, Generator, Sequence
from pathlib import Path

import cloudpickle
from pebble import ProcessExpired, ProcessPool

from aoi_gym._utils.isolation import from_our_process
from aoi_gym._utils.process import prepare_for_a_command
from aoi_gym._version import __version__
from aoi_gym.experiments.plans import Plan
from aoi_gym.experiments.results import Run
from aoi_gym.experiments.training import execute
from aoi_gym.experiments.user_code import agent_files, is_installed, local_modules, module_files

RunOrFailure = Run | str  # A string says why there is no run.
Outcomes = Generator[tuple[Plan, RunOrFailure], None, None]
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

TRIES = 3  # A run whose process dies is tried again, since its node may have been taken away.
PATIENCE = 10  # seconds for an answer, and between looks at the workers


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def run_locally(plans: Sequence[Plan], jobs: int) -> Outcomes:
    """Yield outcomes as they come. In Pebble's pool, a process that dies fails only its own run."""
    spawn = multiprocessing.get_context("spawn")
    pool = ProcessPool(min(jobs, len(plans)), initializer=_start_worker, context=spawn)
    try:
        # A user's source may hold a lambda, which plain pickle cannot send.
        futures: dict[concurrent.futures.Future[bytes], Plan] = {
            pool.submit(attempt_pickled, None, cloudpickle.dumps(p)): p for p in plans
        }
        for future in concurrent.futures.as_completed(futures):
            try:
                outcome = from_our_process(future.result())
            except ProcessExpired as error:
                outcome = f"its process died with exit code {error.exitcode}"
            yield futures.pop(future), outcome
    finally:
        pool.stop()
        pool.join()


def _start_worker() -> None:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # Libraries read these on loading.
    os.dup2(2, 1)  # What an agent prints stays out of the command's own output.
    parent = multiprocessing.parent_process()
    assert parent is not None
    _exit_after(parent.join)


def _exit_after(wait_for_parent: Callable[[], object]) -> None:
    """A parent that was killed leaves no process behind."""

    def watch() -> None:
        wait_for_parent()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def attempt_pickled(plan: bytes) -> bytes:
    """`attempt`, for another process. Loading a plan imports a user's modules, which can fail."""
    prepare_for_a_command()
    try:
        return bytes(cloudpickle.dumps(attempt(cloudpickle.loads(plan))))
    except (Exception, SystemExit):
        return bytes(cloudpickle.dumps(traceback.format_exc()))


def attempt(plan: Plan) -> RunOrFailure:
    try:
        return execute(plan)
    except (Exception, SystemExit):
        return traceback.format_exc()


def run_on_dask(plans: Sequence[Plan], address: str) -> Outcomes:
    """Yield outcomes as they come. The scheduler gives a lost worker's runs to another."""
    try:
        import distributed
    except ImportError as error:
        raise ValueError('--scheduler needs the dask extra: pip install ".[dask]"') from error
    # Runs that differ only in their seeds need the same code.
    one_of_each = {(plan.agent, plan.problem): plan for plan in plans}
    code = {kind: _code_files(plan) for kind, plan in one_of_each.items()}
    try:
        client = distributed.Client(address, timeout=PATIENCE)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address}") from error
    with client:
        task = _task()
        was_idle = False
        futures = {}
        for plan in plans:
            files = code[plan.agent, plan.problem]
            futures[client.submit(task, cloudpickle.dumps(plan), files, pure=False)] = plan
        while futures:
            try:
                is_idle = not client.nthreads()
                if is_idle and not was_idle:
                    print(f"waiting: the scheduler at {address} has no workers", file=sys.stderr)
                was_idle = is_idle
                done = distributed.wait(list(futures), PATIENCE, "FIRST_COMPLETED").done
            except TimeoutError:
                continue
            except Exception:  # Dask has several kinds for a lost scheduler, by when it noticed.
                for plan in futures.values():
                    yield plan, f"the Dask scheduler at {address} has stopped"
                return
            for future in done:
                try:
                    sent = future.result()
                except Exception as error:
                    sent = f"Dask could not finish it: {error!r}"
                yield futures.pop(future), sent if isinstance(sent, str) else from_our_process(sent)


def _task() -> Callable[[bytes, dict[str, bytes]], bytes | str]:
    """A nested function is sent as code. It must use nothing of ours but these plain values."""
    module = __name__
    version = __version__
    tries = TRIES
    own_variables = dict.fromkeys(THREAD_VARIABLES, "1") | {"MPLBACKEND": "agg"}

    def run(plan: bytes, code: dict[str, bytes]) -> bytes | str:
        import importlib.util
        import subprocess
        import tempfile

        if importlib.util.find_spec("aoi_gym") is None:
            return "the worker has no aoi-gym"
        found = importlib.import_module("aoi_gym").__version__
        if found != version:
            return f"the worker has aoi-gym {found}, and this study {version}"
        with tempfile.TemporaryDirectory() as folder:
            for name, content in {**code, "plan": plan}.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(content)
            command = [sys.executable, "-m", module, folder]
            variables = os.environ | own_variables
            for _ in range(tries):
                with subprocess.Popen(command, stdin=subprocess.PIPE, env=variables) as job:
                    status = job.wait()
                if Path(folder, "outcome").exists():
                    return Path(folder, "outcome").read_bytes()
        return f"its process died with exit code {status}"

    return run


def _code_files(plan: Plan) -> dict[str, bytes]:
    """The code that a run may need, by its path in the folder of the run's process.

    What the plan names goes before a worker's own copy, which may be stale. The rest is only spare:
    installed packages, and the other local modules, among which may be a library's checkout.
    """
    local = local_modules()
    classes = {type(source).__module__ for source in plan.keywords.get("sources", [])}
    # A pickle names the module of every function and class that it holds or refers to.
    texts = {own for _, own, _ in pickletools.genops(cloudpickle.dumps(plan)) if type(own) is str}
    needed = (classes - {"__main__"}) | (texts & local)
    named = agent_files(plan.agent) | module_files(needed)
    files = {}
    for name, path in (module_files(local) | named).items():
        ending = "/__init__.py" if path.name == "__init__.py" else ".py"
        folder = "own" if name in named and not is_installed(path) else "spare"
        files[f"{folder}/{name.replace('.', '/')}{ending}"] = path.read_bytes()
    return files


def _job(folder: Path) -> None:
    """One run, in its own process."""
    worker = os.dup(0)  # It is read apart from stdin, which the agent's own processes would close.
    _exit_after(lambda: os.read(worker, 1))
    sys.path[:] = [str(folder / "own"), *sys.path, str(folder / "spare")]
    (folder / "partial").write_bytes(attempt_pickled((folder / "plan").read_bytes()))
    (folder / "partial").replace(folder / "outcome")


if __name__ == "__main__":
    _job(Path(sys.argv[1]))
