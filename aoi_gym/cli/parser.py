"""The commands' parser, and what the flags for a problem and for a log come to."""

import argparse
import contextlib
import pkgutil
import sys
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from reprlib import repr as short
from typing import Any

from aoi_gym._utils.checks import nearest
from aoi_gym._version import __version__
from aoi_gym.agents.catalogue import AGENTS, check_names_a_module
from aoi_gym.cli import flags
from aoi_gym.problems import NUMBER_KEYWORDS
from aoi_gym.traces.request import Request

Flags = dict[str, str]
_STEPS = "the length of training is --steps, in env steps"
_STUDY = "`aoi-gym benchmark` runs several seeds and problems, and takes it"
# What to do in place of flags that users bring from elsewhere
HINTS = {
    **dict.fromkeys(["episodes", "num-episodes", "n-episodes", "iterations"], _STEPS),
    **dict.fromkeys(["timesteps", "n-timesteps", "total-timesteps", "num-steps"], _STEPS),
    **dict.fromkeys(["seeds", "first-seed", "suite", "jobs", "scheduler"], _STUDY),
    "seed": "write --seeds 1 --first-seed N",
    "algo": "write --agent",
    "lr": "write --set learning_rate=VALUE, or for a table --set step_size=VALUE",
    "alpha": "write --set step_size=VALUE",
    "discount": "write --set gamma=VALUE",
}


class _Parser(argparse.ArgumentParser):
    """Says what to write in place of an unknown flag."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        for word in unknown:
            name = word.partition("=")[0].lstrip("-").replace("_", "-")
            if word.startswith("-") and (hint := self._hint(name)):
                self.error(f"there is no flag {word}; {hint}")
        if unknown and self.prog == "aoi-gym train" and not unknown[0].startswith("-"):
            self.error(
                f"{unknown[0]} is one value too many; `aoi-gym benchmark` takes several k and p"
            )
        return parsed, unknown

    def _hint(self, name: str) -> str | None:
        names = [flag.lstrip("-") for flag in self._option_string_actions]
        hints = {flag: f"did you mean --{flag}?" for flag in names}
        if "set" in names:
            own = {each.replace("_", "-"): f"write --set {each}=VALUE" for each in setting_names()}
            hints = HINTS | own | hints
        return hints.get(nearest(name, hints) or "")


class _LastWins(argparse.Action):
    """As in other programs, so that a script's flags can be overridden. But it is said."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        if getattr(namespace, self.dest) not in (self.default, values):
            print(f"note: {flag} is given twice, and only the last counts", file=sys.stderr)
        setattr(namespace, self.dest, values)


def setting_names() -> list[str]:
    return sorted({each.name for entry in AGENTS.values() for each in fields(entry.settings)})


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="aoi-gym",
        description="Age-of-Information problems, with every policy scored against the optimum.",
        epilog="example:\n  aoi-gym train --agent q-learning --k 5 --p 0.5",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"aoi-gym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(example: str, purpose: str, own: Flags, **groups: Flags) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            example.split()[0],
            help=purpose,
            description=purpose,
            epilog=f"example:\n  aoi-gym {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # A new flag must never change what an old command means.
        )
        _add(sub, own)
        if flags.TRAINING.keys() <= own.keys():
            sub.add_argument_group("agents and their hyperparameters", _agent_help())
        for title, group in groups.items():
            _add(sub.add_argument_group(title), group)
        return sub

    command(
        "train --agent q-learning --k 5 --p 0.5 --steps 1e6",
        "Train agents, and compare them with the optimum and with simple baselines.",
        flags.TRAIN | flags.OUTPUT,
        problem=flags.PROBLEM,
        traces=flags.TRAIN_ON_A_TRACE,
    ).set_defaults(seed=0, seeds=1, suite=None)
    command(
        "solve --k 5 --p 0.5 --out best.npz",
        "Compute the optimal policy, its cost and its thresholds.",
        flags.SOLVE | flags.OUTPUT,
        problem=flags.PROBLEM,
    )
    command(
        "evaluate restart --k 5 --p 0.5",
        "Compute a policy's exact cost, and its gap to the optimum.",
        flags.EVALUATE | flags.OUTPUT,
        problem=flags.PROBLEM,
    )
    benchmark = command(
        "benchmark --agents q-learning --k 2 5 --seeds 3 --steps 1e5",
        "Run a study: variants of agents, on problems, over seeds. Run it again to resume it.",
        flags.BENCHMARK | flags.JSON,
        problems=flags.PROBLEMS,
    )
    benchmark.set_defaults(flags=benchmark._option_string_actions)  # A config has the same keys.
    command(
        "figures --out figures",
        "Draw the figures of Feng and Yang's paper, and age against energy and feedback delay.",
        flags.FIGURES | flags.OUTPUT,
    ).set_defaults(out=Path("figures"))
    command(
        "trace examples/synthetic_trace.csv --k 5 --out link",
        "Fit channel models to a measured loss log, and replay policies on it.",
        flags.TRACE | flags.OUTPUT,
        reading=flags.READING,
    ).set_defaults(k=5)
    return parser


def _add(group: argparse._ActionsContainer, entries: Flags) -> None:
    for usage, text in entries.items():
        *names, value = usage.removesuffix("...").split()
        if not names:
            group.add_argument(value, action="store_true", help=text)
            continue
        options: dict[str, Any] = {"action": _LastWins, "type": TYPES.get(value)}
        options |= {"choices": value.split("|")} if "|" in value else {"metavar": value}
        if usage.endswith("..."):
            options["nargs"] = "+"
        group.add_argument(*names, help=text, **options | SPECIAL.get(names[0], {}))


def number(text: str) -> int | float:
    """Takes 1e6 too. The range is checked later, by what knows it."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    raise argparse.ArgumentTypeError(f"it takes a number, as 1e6, or 0.01 for 1%; got {text!r}")


def source(text: str) -> tuple[float, ...]:
    if text.count(",") not in (1, 2):
        raise argparse.ArgumentTypeError(f"it takes K,P,WEIGHT or K,P; got {text!r}")
    return (*map(number, text.split(",")), 1)[:3]  # The weight is 1 unless it is given.


TYPES = {
    "N": number,
    "X": number,
    "FRACTION": number,
    "K,P,WEIGHT": source,
    "FILE": Path,
    "DIR": Path,
}
SPECIAL: dict[str, dict[str, Any]] = {
    **{
        flag: {"action": "extend", "default": []}
        for flag in ("--set", "--vary", "--policy", "--test-p")
    },
    "--delivered": {"action": "extend"},
    "--where": {"action": "append", "default": []},
    "--source": {"action": "append", "dest": "sources"},
    "--suite": {"nargs": "?", "const": "exact"},
}


def problem_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The problem flags that were given."""
    values = {name: getattr(args, name) for name in NUMBER_KEYWORDS}
    given = {name: value for name, value in values.items() if value is not None}
    if args.problem:
        if given or args.sources:
            raise ValueError(
                "--problem gives the whole problem, so it excludes the other flags for one"
            )
        return _named_problem(args.problem)
    if not args.sources:
        return given
    if given.keys() & {"k", "p"}:
        raise ValueError("--source gives each source's k and p, so it excludes --k and --p")
    k, p, weights = zip(*args.sources, strict=True)
    return given | {"k": k, "p": p, "weights": weights}


def _named_problem(name: str) -> dict[str, Any]:
    if ":" not in name:
        raise ValueError(f"--problem takes module:name, such as my_model:problem; got {name!r}")
    sys.path.insert(0, str(Path.cwd()))  # This finds the user's module, as `python -m` does.
    module, _, attribute = name.rpartition(":")
    without_suffix = f"{module.removesuffix('.py')}:{attribute}"
    check_names_a_module(without_suffix)
    try:
        keywords = pkgutil.resolve_name(without_suffix)
    except Exception as error:
        raise ValueError(f"cannot load the problem {name!r}: {error!r}") from error
    if not isinstance(keywords, Mapping):
        raise ValueError(
            f"the problem {name!r} must be a dict of the keywords of gym.make, such as "
            f'{{"sources": [MySource()], "channels": 1}}; got {short(keywords)}'
        )
    return dict(keywords)


def reading_request(args: argparse.Namespace) -> Request:
    where: dict[str, list[str]] = {}
    for condition in args.where:
        name, equals, value = condition.partition("=")
        if not (name and equals):
            raise ValueError(f"--where takes COLUMN=VALUE, got {condition!r}")
        where.setdefault(name, []).append(value)
    names = (usage.split()[0].removeprefix("--").replace("-", "_") for usage in flags.READING)
    given: dict[str, Any] = {name: getattr(args, name) for name in names} | {"where": where}
    return Request(**given)


def _agent_help() -> str:
    lines = ['The "mean age" is the average age in a short warm-up under the fallback policy.']
    described: dict[type, str] = {}
    for name, entry in AGENTS.items():
        lines.append(f"\n{name} ({entry.steps:,} steps; prior knowledge: {entry.knows})")
        if entry.settings in described:
            changes = " ".join(f"{key}={value}" for key, value in entry.preset.items())
            lines.append(f"  as {described[entry.settings]}, with {changes}")
            continue
        described[entry.settings] = name
        for setting in fields(entry.settings):
            default = f"{setting.name}={setting.default}"
            lines.append(f"  {default:29}{setting.metadata['meaning']}")
    return "\n".join(lines)
