"""Copies of a user's env, which we can step without disturbing theirs."""

import builtins
import contextlib
import copy
import gc
import io
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import partial
from reprlib import repr as short
from typing import Any

import cloudpickle
import gymnasium as gym

from aoi_gym._utils.isolation import from_our_process
from aoi_gym.envs.base import ProblemEnv

# Gymnasium's, SB3's and Minari's. They only watch, and a copy would add to the user's recordings.
_RECORDERS = {
    "HumanRendering",
    "RecordVideo",
    "RenderCollection",
    "VecVideoRecorder",
    "DataCollector",
}

_OPEN_IS_REPLACED = threading.Lock()


def sb3(name: str) -> Any:
    """One of SB3's env types. Without SB3 loaded nothing can be one, so it stays unloaded."""
    for module in ("vec_env", "monitor"):
        if kind := getattr(sys.modules.get(f"stable_baselines3.common.{module}"), name, None):
            return kind
    return type(None)  # No env is of this type.


class _Sink:
    """Takes the place of what cannot be copied, such as an open log, and swallows every call."""

    def __call__(self, *_: object, **__: object) -> "_Sink":
        return self

    def __getattr__(self, name: str) -> "_Sink":
        if name.startswith("__"):
            raise AttributeError(name)
        return self


def inside(env: Any) -> Any:
    """The env that a wrapper of any library wraps, or None if it is no wrapper."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return env.env
    return vars(env).get("venv", vars(env).get("gym_envs")) if is_sb3(env) else None


def is_recorder(wrapper: object) -> bool:
    return any(kind.__name__ in _RECORDERS for kind in type(wrapper).__mro__)


def is_sb3(env: object) -> bool:
    return isinstance(env, sb3("VecEnv"))


def members(env: Any) -> list[gym.Env]:
    """The envs of a vector env that holds single ones. Those in subprocesses come as copies."""
    if isinstance(env, gym.vector.SyncVectorEnv | sb3("DummyVecEnv")):
        return list(env.envs)
    remote: Any = gym.vector.AsyncVectorEnv | sb3("SubprocVecEnv")
    if not isinstance(env, remote):
        return []
    if env.closed:
        raise ValueError(f"the {type(env).__name__} is closed; pass an env made in the same way")
    if is_sb3(env) and not env.has_attr("run_here"):  # An unknown name would end SB3's worker.
        return []
    sent = (env.env_method if is_sb3(env) else env.call)("run_here", _sent_copy)
    for error in (each for each in sent if isinstance(each, str)):
        raise ValueError(f"an env in a subprocess cannot be read ({error}); pass one made alike")
    return list(map(from_our_process, sent))


def cores(env: Any) -> Iterator[Any]:
    """Our own envs, inside all the wrappers."""
    if isinstance(env, ProblemEnv):
        yield env
    else:
        for each in members(env) or [inside(env)]:
            yield from cores(each)


def copy_of(env: Any) -> Any:
    """With all its wrappers. It runs in this process, and renders nothing."""
    if isinstance(env, ProblemEnv):
        shared = env.problem, env.layout, env.view, env.trace
        return _copied(env, {id(each): each for each in shared}, render_mode=None, _renderer=None)
    if (inner := inside(env)) is not None:
        return copy_of(inner) if is_recorder(env) else rewrapped(env, copy_of(inner))
    makers = [partial(copy_of, each) for each in members(env)]
    if is_sb3(env):
        return sb3("DummyVecEnv")(makers)
    return gym.vector.SyncVectorEnv(makers, autoreset_mode=env.metadata["autoreset_mode"])


def rewrapped(wrapper: Any, env: Any) -> Any:
    """A copy of `wrapper` around another env."""
    replaced = {id(inside(wrapper)): env}
    if isinstance(wrapper, gym.Wrapper):  # It may have kept `env.unwrapped` for itself.
        replaced[id(wrapper.unwrapped)] = env.unwrapped
    return _copied(wrapper, replaced)


def _copied(env: Any, replaced: dict[int, object], **blanks: None) -> Any:
    """A deep copy, but for the objects whose ids are `replaced`, and the attributes in `blanks`."""
    twin = object.__new__(type(env))
    replaced[id(env)] = twin
    for name, value in (vars(env) | blanks).items():
        known = len(replaced)
        try:
            vars(twin)[name] = copy.deepcopy(value, replaced)
        except Exception:
            vars(twin)[name] = _Sink()
            while len(replaced) > known:  # Forget its half-made parts.
                replaced.popitem()
    return twin


@contextlib.contextmanager
def discarding_output() -> Iterator[None]:
    """What this thread prints or writes to a file is lost. Our steps belong in no user's log."""
    thread = threading.get_ident()

    def open_(file: Any, mode: str = "r", *args: Any, **options: Any) -> Any:
        is_ours = isinstance(file, int) or ".nb" in str(file)  # Numba's cache
        if threading.get_ident() == thread and set(mode) & set("wax+") and not is_ours:
            file, mode = f"{folder}/discarded", mode.replace("x", "w")
        return real_open(file, mode, *args, **options)

    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with _OPEN_IS_REPLACED, scratch as folder, contextlib.redirect_stdout(io.StringIO()):
        real_open = builtins.open
        vars(builtins)["open"] = vars(io)["open"] = open_
        try:
            yield
        finally:
            vars(builtins)["open"] = vars(io)["open"] = real_open


def all_objects() -> list[Any]:
    gc.unfreeze()  # Frozen objects are not listed.
    return gc.get_objects()


def _sent_copy(core: gym.Env) -> bytes | str:
    """Runs in the env's own process. An env does not know its wrappers, so look for them."""
    try:
        found = (each for each in all_objects() if issubclass(type(each), gym.Wrapper))
        around = {id(vars(wrapper).get("env")): wrapper for wrapper in found}
        env = core
        while id(env) in around:
            env = around[id(env)]
        return bytes(cloudpickle.dumps(copy_of(env)))
    except Exception as error:
        return short(error)
