"""The `aoi-gym` command. Each subcommand is a module, imported only when it runs."""

import argparse
import atexit
import contextlib
import gc
import importlib
import sys
import traceback
import warnings
from collections.abc import Sequence
from functools import cache, partial
from types import ModuleType

from aoi_gym._utils.checks import Contradiction
from aoi_gym._utils.files import json_text
from aoi_gym._utils.process import prepare_for_a_command
from aoi_gym.cli.output import BAD_INPUT, FAILED, INTERRUPTED, Output, show, showing_progress, tell
from aoi_gym.cli.parser import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one `aoi-gym` command.

    Args:
        argv: The words after `aoi-gym`, as a list. The default is the command line of this process.

    Returns:
        The exit code, which is 0 on success, 1 if a run failed, 2 for bad input, and 130 after
        Ctrl-C.
    """
    prepare_for_a_command()
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["train"] and any(word.partition("=")[0] == "--config" for word in words):
        words[0] = "benchmark"  # A config describes a study.
    args = build_parser().parse_args(words)
    import_path = list(sys.path)  # A command adds the current folder, for the user's modules.
    name = f"aoi-gym {args.command}"
    try:
        output = _run(args)
    except Exception as error:
        from aoi_gym.experiments.user_code import passes_through_users_code  # It is slow to import.

        is_ours = isinstance(error, ValueError | TypeError | OSError | MemoryError | Contradiction)
        if not is_ours or passes_through_users_code(error, getattr(args, "agents", None) or ()):
            tell(traceback.format_exc())
            return FAILED
        tell(f"{name}: error: {_cause(error)}")
        return FAILED if isinstance(error, Contradiction) else BAD_INPUT
    except KeyboardInterrupt:
        tell(f"{name}: interrupted; what is stored is whole, and the same command does the rest")
        return INTERRUPTED
    finally:
        sys.path[:] = import_path
    with contextlib.suppress(BrokenPipeError):  # The reader may stop early, as `head` does.
        if args.json:
            sys.stdout.write(json_text(output.document))
        else:
            show(output.parts)
    return output.status


def _run(args: argparse.Namespace) -> Output:
    # Whatever a library or an agent prints stays out of the command's own output.
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.showwarning = partial(_show_warning, set())
        with showing_progress(is_long=args.command in ("train", "benchmark")):
            output: Output = _command(args.command).run(args)
    return output


@cache
def _command(name: str) -> ModuleType:
    """Modules live to the end. Searching them for garbage would take a fifth of a short command."""
    atexit.register(gc.freeze)
    gc.disable()
    try:
        return importlib.import_module(f"{__name__}.{name}")
    finally:
        gc.freeze()
        gc.unfreeze()  # They now count as old, and `gc.get_objects` still finds them.
        gc.enable()


def _show_warning(shown: set[str], message: object, *_: object, **__: object) -> None:
    """Each only once. A warning about a problem comes again with every policy that is scored."""
    if str(message) not in shown:
        shown.add(str(message))
        tell(f"warning: {message}")


def _cause(error: Exception) -> str:
    text = str(error) or "out of memory"
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return "\n".join([text, *getattr(error, "__notes__", [])])
