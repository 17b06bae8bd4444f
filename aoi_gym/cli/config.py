"""A study's TOML file. Its keys are the flags of `aoi-gym benchmark`, and tables of agents."""

import argparse
import json
import tomllib
from pathlib import Path
from typing import Any

from aoi_gym._utils.checks import check_not_newer, nearest, whole_number
from aoi_gym._utils.types import Json
from aoi_gym.cli.parser import setting_names
from aoi_gym.cli.planning import MERGED
from aoi_gym.experiments.study_records import SWEEP_FORMAT


def read_config(args: argparse.Namespace) -> Json:
    """Fill in the flags that were not given. Returns the `MERGED` keys, and the agents' tables."""
    flags = {
        flag.removeprefix("--").replace("-", "_"): action
        for flag, action in args.flags.items()
        if flag not in ("-h", "--help", "--config")
    }
    says_where = args.jobs is not None or args.scheduler is not None
    config: Json = {}
    seen = set()
    document = _parsed(args.config)
    version = whole_number("format_version", document.pop("format_version", SWEEP_FORMAT), 1)
    check_not_newer(args.config, version, SWEEP_FORMAT)
    for written, value in document.items():
        key = written.replace("-", "_")
        if key not in flags:
            known = {name: name for name in flags} | {n: f"set.{n}" for n in setting_names()}
            guess = known.get(nearest(key, known) or "")
            hint = f"did you mean {guess!r}?" if guess else f"the keys are {', '.join(flags)}"
            raise ValueError(f"{args.config} has the unknown key {written!r}; {hint}")
        action = flags[key]
        if action.dest in seen:
            raise ValueError(f"{args.config} gives {action.dest} twice")
        seen.add(action.dest)
        if key in MERGED:
            config[key] = value
        elif action.dest == "agents":
            is_tables = isinstance(value, dict)
            config["agents"] = value if is_tables else {n: {} for n in _value(action, key, value)}
        else:
            value = _value(action, key, value)
            is_given = getattr(args, action.dest) is not action.default
            if not (is_given or (says_where and key in ("jobs", "scheduler"))):
                setattr(args, action.dest, value)
    return config


def _parsed(path: Path) -> Json:
    data = path.read_bytes()
    try:
        return tomllib.loads(data.decode(json.detect_encoding(data)))  # Windows adds a BOM.
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text, which TOML must be") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from error


def _value(action: argparse.Action, key: str, value: object) -> Any:
    """What the flag would have made of it."""
    if action.nargs in (0, "?") and isinstance(value, bool):
        return action.const if value else action.default
    if action.nargs == "+" or isinstance(action, argparse._AppendAction):
        items = value if isinstance(value, list) and value else [value]
        return [_item(action, key, item) for item in items]
    return _item(action, key, value)


def _item(action: argparse.Action, key: str, value: object) -> object:
    convert: Any = action.type or str
    if action.dest == "sources":
        wanted = "a list of sources, such as [[1, 0.8, 3], [5, 0.5, 1]]"
        value = ",".join(map(str, value)) if isinstance(value, list) else value
        suits = isinstance(value, str)
    elif action.nargs == 0:
        wanted, suits = "true or false", False
    elif action.choices:
        wanted, suits = f"one of {', '.join(action.choices)}", value in action.choices
    elif convert in (str, Path):
        wanted, suits = "a text in quotes", isinstance(value, str)
    else:
        wanted, suits = "a number", type(value) in (int, float)
    try:
        if suits:
            return convert(str(value))
    except argparse.ArgumentTypeError:
        pass
    raise TypeError(f"the config's {key} must be {wanted}, got {value!r}")
