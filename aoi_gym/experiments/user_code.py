"""What we read from a user's code: an agent's settings, and the files to hash or send on."""

import ast
import hashlib
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path

from aoi_gym._utils.checks import nearest
from aoi_gym._utils.types import Json
from aoi_gym.agents import catalogue
from aoi_gym.core.layout import Layout

AgentLike = str | Callable[..., object]
"""One of ours by name, a user's as "module:name", or the function itself."""

_LIBRARIES = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]


def function_of(agent: AgentLike) -> Callable[..., object]:
    return catalogue.load_agent(agent) if isinstance(agent, str) else agent


def name_of(agent: AgentLike) -> str:
    """As "module:name" for a function, a `partial` of one, or a callable object."""
    if isinstance(agent, str):
        return agent
    if not callable(agent):
        raise TypeError(f"an agent is a name, or a function that takes a task; got {agent!r}")
    function = getattr(agent, "func", agent)
    return f"{function.__module__}:{getattr(function, '__name__', type(function).__name__)}"


def defaults_of(agent: AgentLike) -> Json:
    """A user's agent has those of its keywords that are plain values."""
    if isinstance(agent, str) and agent in catalogue.AGENTS:
        return catalogue.full_settings(agent, {})
    defaults = {each.name: each.default for each in _parameters(agent)}
    return {name: v for name, v in defaults.items() if isinstance(v, int | float | str | None)}


def takes(agent: AgentLike, name: str) -> bool:
    if name == "steps" or name in defaults_of(agent):
        return True
    is_own = agent not in list(catalogue.AGENTS)
    return is_own and any(p.name == name or p.kind == p.VAR_KEYWORD for p in _parameters(agent))


def full_settings(agent: AgentLike, given: Json, layout: Layout) -> Json:
    """Check `given`, and add the defaults."""
    if isinstance(agent, str) and agent in catalogue.AGENTS:
        return catalogue.full_settings(agent, given, layout)
    try:
        inspect.signature(function_of(agent)).bind("a task", **given)
    except TypeError as error:
        names = [each.name for each in _parameters(agent)]
        guesses = [nearest(name, names) for name in given if name not in names]
        hint = "".join(f". Did you mean {guess!r}?" for guess in guesses[:1] if guess)
        raise TypeError(f"{name_of(agent)} cannot be called: {error}{hint}") from None
    numbers = {
        each.name: _like_its_default(each, given[each.name])
        for each in _parameters(agent)
        if each.name in given and isinstance(each.default, int | float)
    }
    return defaults_of(agent) | given | numbers


def _like_its_default(parameter: inspect.Parameter, value: object) -> object:
    """A number is no text, unless it is annotated so. A count may be written as 1e3."""
    if isinstance(value, str) and "str" not in str(parameter.annotation):
        raise TypeError(
            f"{parameter.name} must be like its default, {parameter.default!r}; got {value!r}"
        )
    if type(parameter.default) is int and isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _parameters(agent: AgentLike) -> list[inspect.Parameter]:
    """Those after the task."""
    return list(inspect.signature(function_of(agent)).parameters.values())[1:]


def agent_files(agent: str) -> dict[str, Path]:
    """By module: the agent's own, and what those import from beside them or from their package."""
    if agent in catalogue.AGENTS:
        return {}
    defined_in = getattr(catalogue.load_agent(agent), "__module__", "")
    return module_files([agent.partition(":")[0], defined_in])


def module_files(modules: Iterable[str]) -> dict[str, Path]:
    """The same for any modules that have been imported, other than ours."""
    files: dict[str, Path] = {}
    for name in modules:
        if path := _file_of(name):
            root = path.parents[name.count(".") + (path.name == "__init__.py")]
            # Beside an installed package lie other libraries, which are not the user's code.
            only = name.partition(".")[0] if is_installed(path) else None
            _collect(name, root, only, files)
    return files


def local_modules() -> set[str]:
    """The modules that this process has imported, other than ours and those of libraries."""
    found = set()
    for name, module in list(sys.modules.items()):
        spec = inspect.getattr_static(module, "__spec__", None)
        # A script is not importable.
        is_importable = isinstance(spec, ModuleSpec) and spec.name == name
        if is_importable and (path := _file_of(name)) and not is_installed(path):
            found.add(name)
    return found


def _file_of(name: str) -> Path | None:
    """The Python file of a loaded module that is not ours. Looking does not wake a lazy module."""
    path = Path(inspect.getattr_static(sys.modules.get(name), "__file__", None) or "")
    return path if path.suffix == ".py" and not name.startswith("aoi_gym.") else None


def code_digest(agent: AgentLike) -> str | None:
    """Of a user's function or files, or else of our agents', which users edit too."""
    if not isinstance(agent, str):
        try:
            return _digest(inspect.getsource(getattr(agent, "func", agent)).encode())
        except (OSError, TypeError):  # It was typed at a prompt, or is an object.
            return None
    files = agent_files(agent)
    if agent in catalogue.AGENTS:
        files = {path.name: path for path in Path(catalogue.__file__).parent.glob("*.py")}
    contents = b"\0".join(files[name].read_bytes() for name in sorted(files))
    return _digest(contents) if files else None


def _digest(code: bytes) -> str:
    return hashlib.sha256(code).hexdigest()[:8]


def passes_through_users_code(error: BaseException | None, names: Sequence[str]) -> bool:
    """Whether it or its cause arose in the current folder, or in a `module:name`'s package."""
    if error is None:
        return False
    packages = {name.partition(":")[0].partition(".")[0] for name in names if ":" in name}
    for frame, _ in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        path = Path(frame.f_code.co_filename)
        is_local = path.is_relative_to(Path.cwd()) and not is_installed(path)
        if package != "aoi_gym" and (is_local or package in packages):
            return True
    return passes_through_users_code(error.__cause__, names)


def is_installed(path: Path) -> bool:
    in_any_site = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_any_site or any(map(path.is_relative_to, _LIBRARIES))


def _collect(name: str, root: Path, only: str | None, files: dict[str, Path]) -> None:
    """Add the module under `root` to `files`, with its packages and all that it imports."""
    package = name.partition(".")[0]
    if not name or name in files or package == "aoi_gym" or only not in (None, package):
        return
    _collect(name.rpartition(".")[0], root, only, files)
    folder = root.joinpath(*name.split("."))
    path = next((p for p in (folder / "__init__.py", Path(f"{folder}.py")) if p.is_file()), None)
    if path and name not in files:
        files[name] = path
        for imported in _imports(path, name):
            _collect(imported, root, only, files)


def _imports(path: Path, name: str) -> Iterator[str]:
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    except SyntaxError:
        return
    parents = [*name.split("."), "__init__"] if path.name == "__init__.py" else name.split(".")
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = parents[: -node.level] if node.level else []
            if node.module:
                base.append(node.module)
            yield from (".".join([*base, alias.name]) for alias in node.names)
