"""From the flags of `train` and `benchmark`, and a config, to the plans that they ask for."""

import ast
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from aoi_gym._utils.checks import number_in, whole_number
from aoi_gym._utils.types import Json
from aoi_gym.agents.catalogue import AGENTS, NotForThisProblem
from aoi_gym.agents.task import MAX_SEED
from aoi_gym.baselines.scoring.scale import scale_of
from aoi_gym.experiments import suite
from aoi_gym.experiments.boards import check_can_log
from aoi_gym.experiments.evaluators import Evaluator
from aoi_gym.experiments.plans import Plan, Start, Variant, Varied, make_plan
from aoi_gym.experiments.user_code import takes
from aoi_gym.problems import CHANNEL_KEYWORDS, NUMBER_KEYWORDS, configure

Choices = dict[tuple[str, str], object]
"""Values, by the agent that is named, which may be "", and the setting."""
Tasks = Sequence[tuple[str | None, Json]]
"""Each problem's name in the suite, and its keywords."""

CANNOT = "cannot run"
DEFAULT_SEEDS = 5
MAX_RUNS = 100_000
# These are merged with a config's keys name by name. Any other flag replaces its key.
MERGED = ("set", "vary", "steps", "seeds", "first_seed", "from")
_WORDS = {"true": True, "false": False, "none": None, "inf": math.inf, "-inf": -math.inf}
_COMMAS = re.compile(r",(?![^\[]*\])")  # but for those within a list


def plans_of(args: Namespace, config: Json, tasks: Tasks) -> tuple[list[Plan], suite.SkipReasons]:
    """With the tasks of a suite that an agent cannot run."""
    grids = _grids(args, config)
    sizes = (len(own.seeds) * math.prod(map(len, own.varied.values())) for own in grids)
    if (runs := len(tasks) * sum(sizes)) > MAX_RUNS:
        raise ValueError(f"that is a grid of {runs:,} runs, and the limit is {MAX_RUNS:,}")
    options = {"max_age": args.max_age, "tolerance": args.tolerance}
    options["steps"] = suite.STEPS if args.suite else None
    plans: list[Plan] = []
    skipped: suite.SkipReasons = {}
    labels = set()
    for table, variant in ((own.label, variant) for own in grids for variant in own.grid()):
        if variant.label in labels:
            raise ValueError(f"two variants have the label {variant.label!r}")
        labels.add(variant.label)
        for task, keywords in tasks:
            try:
                with _naming(config, table):
                    plan = make_plan(variant, task=task, **options, **keywords)
            except NotForThisProblem:
                if not task:
                    raise
                skipped.setdefault(variant.label, {})[task] = CANNOT
            else:
                plans += [replace(plan, seed=seed) for seed in variant.seeds]
    if not plans:
        raise ValueError(f"no task of this suite can be run by {' or '.join(skipped)}")
    return plans, skipped


def evaluators_of(plans: Sequence[Plan], args: Namespace) -> list[Evaluator]:
    """One for each problem. Runs that could not be scored or logged are refused."""
    evaluators = []
    for plan in {plan.problem: plan for plan in plans}.values():
        evaluators.append(plan.evaluator())
        if args.test_p and (plan.task or not isinstance(plan.keywords.get("p"), float)):
            raise ValueError("--test-p is for a link with one p, not a suite, trace or network")
        for p in args.test_p:
            keywords: Json = plan.keywords | {"p": number_in("test_p", p, "(0, 1]")}
            scale_of(configure(**keywords).problem, plan.tolerance)
    if args.tensorboard:
        check_can_log(args.tensorboard)
    return evaluators


def _grids(args: Namespace, config: Json) -> list[Variant]:
    """One for each label that is asked for, with its settings still `Varied`.

    Of two values for a setting, a flag's wins over the config's, and then one that names its agent.
    """
    flags = {name: value for name in MERGED if (value := getattr(args, name)) is not None}
    tables = config.get("agents") or {}
    start = _start(flags.get("from", config.get("from")))
    default_agents = ["index-dqn"] if args.suite == "networks" else ["q-learning", "dqn"]
    if start and start.run.result["agent"] in AGENTS:
        default_agents = [start.run.result["agent"]]
    labels = list(dict.fromkeys(args.agents or tables or default_agents))
    tables = {label: _checked(label, tables.get(label, {})) for label in [*labels, *tables]}
    agents = {label: table.get("agent", label) for label, table in tables.items()}
    if any(agent not in AGENTS for agent in agents.values()):
        sys.path.insert(0, str(Path.cwd()))  # This finds the user's module, as `python -m` does.

    shared = _routed(_choices(config), agents)
    given = _routed(_choices(flags), {label: agents[label] for label in labels})
    grids = []
    for label in labels:
        table, agent = tables[label], agents[label]
        with _naming(config, label):
            own = {name: value for (_, name), value in _choices(table, is_table=True).items()}
            settings = shared[label] | own | given[label]
            for name, value in settings.items() if agent in AGENTS else ():
                if type(value) is list or re.fullmatch(r"[\d.e-]+(,[\d.e-]+)+", str(value)):
                    remedy = f"--vary and vary.{name} compare several"
                    raise TypeError(f"{name} must be one value; {remedy}")
            own_start = start if "from" in flags or "from" not in table else _start(table["from"])
            grids.append(Variant(label, agent, settings, own_start, _seeds(config | table | flags)))
    return grids


@contextmanager
def _naming(config: Json, label: str) -> Iterator[None]:
    """Several tables of a config may have a key of the same name."""
    try:
        yield
    except Exception as error:
        if config.get("agents", {}).get(label):
            error.add_note(f"(while reading the config's agents.{label})")
        raise


def take_problem_of_start(args: Namespace, config: Json) -> None:
    """With --from, the flags change only what they name of that run's problem."""
    start = _start(getattr(args, "from") or config.get("from"))
    if start is None or args.problem or args.sources or args.suite:
        return
    own = start.run.result["problem"]
    if "weights" in own and "k" in own and args.k is None and args.p is None:
        args.sources = list(zip(own["k"], own["p"], own["weights"], strict=True))
    has_channel = getattr(args, "trace", None) or any(getattr(args, n) for n in CHANNEL_KEYWORDS)
    for name in own.keys() & set(NUMBER_KEYWORDS):
        is_replaced = getattr(args, name) is not None or (has_channel and name in CHANNEL_KEYWORDS)
        if not is_replaced and isinstance(own[name], int | float):
            is_list = args.command == "benchmark" and name in ("k", "p")
            setattr(args, name, [own[name]] if is_list else own[name])


def _start(folder: object) -> Start | None:
    if folder is None:
        return None
    if not (isinstance(folder, str | Path) and Path(folder, "result.json").exists()):
        raise ValueError(f"`from` must be the folder of one run, got {str(folder)!r}")
    return Start.of(folder)


def _checked(label: str, table: object) -> Json:
    if not (isinstance(table, dict) and isinstance(table.get("agent", ""), str)):
        raise TypeError(
            f'agents.{label} must be a table of settings, such as agent = "dqn"; got {table!r}'
        )
    if table and "agent" not in table and label not in AGENTS and ":" not in label:
        raise ValueError(
            f"agents.{label} needs the key `agent`, or a name that is one of {', '.join(AGENTS)}. "
            "Put a label with a dot in quotes"
        )
    return table


def _seeds(section: Json) -> Sequence[int]:
    seeds = section.get("seeds", DEFAULT_SEEDS)
    if isinstance(seeds, list) and seeds:
        if "first_seed" in section:
            raise ValueError("the config lists its seeds, so --first-seed needs --seeds")
        return sorted({whole_number("each of the seeds", seed, 0, MAX_SEED) for seed in seeds})
    count = whole_number("seeds", seeds, 1, MAX_RUNS)
    first = whole_number("first_seed", section.get("first_seed", 0), 0, MAX_SEED - count + 1)
    return range(first, first + count)


def _choices(section: Json, is_table: bool = False) -> Choices:
    """Those of the flags, of a config's top, or of an agent's table, whose keys are settings."""
    loose = {
        key: value
        for key, value in section.items()
        if key == "steps" or (is_table and key not in ("agent", *MERGED))
    }
    found: Choices = {}
    for kind, entries in [("set", loose), *((kind, section.get(kind)) for kind in ("set", "vary"))]:
        for key, value in _entries(kind, entries, may_name_agents=not is_table):
            owner, _, name = key.rpartition(".")
            name = name.replace("-", "_")
            if (owner, name) in found:
                raise ValueError(f"{key} is given twice; to compare values, write --vary {key}=A,B")
            if kind == "vary":
                if not (isinstance(value, list) and value):
                    raise TypeError(f"vary.{key} must be a list of values, got {value!r}")
                value = Varied(value)
            found[owner, name] = value
    return found


def _entries(kind: str, entries: object, may_name_agents: bool) -> Iterator[tuple[str, object]]:
    """From a table, or from words such as gamma=0.9."""
    if isinstance(entries, dict):
        for key, value in entries.items():
            if isinstance(value, dict) and may_name_agents:
                yield from ((f"{key}.{name}", _plain(key, own)) for name, own in value.items())
            else:
                yield key, _plain(key, value)
        return
    for word in entries if isinstance(entries, list) else [entries] if entries else []:
        key, equals, text = str(word).partition("=")
        if not (equals and key.rpartition(".")[2] and text):
            raise ValueError(f"{kind} takes NAME=VALUE or AGENT.NAME=VALUE, got {word!r}")
        yield key, list(map(_read, _COMMAS.split(text))) if kind == "vary" else _read(text)


def _read(text: str) -> object:
    try:
        return _plain("", _WORDS[text] if text in _WORDS else ast.literal_eval(text))
    except (ValueError, TypeError, SyntaxError):
        return text


def _plain(key: str, value: object) -> object:
    """A value that JSON can hold. TOML has no None, so "none" stands for it."""
    if isinstance(value, list):
        return [_plain(key, item) for item in value]
    if isinstance(value, dict):
        return {str(name): _plain(key, item) for name, item in value.items()}
    if not isinstance(value, int | float | str | None):
        raise TypeError(f"{key} must be a number, a text, true, false or a list; got {value!r}")
    return None if value == "none" else value


def _routed(choices: Choices, agents: dict[str, str]) -> dict[str, Json]:
    """By label. A setting that names no agent goes to each one that takes it."""
    routed: dict[str, Json] = {label: {} for label in agents}
    for (owner, name), value in sorted(choices.items(), key=lambda item: bool(item[0][0])):
        if owner:
            takers = [owner] if owner in agents else [k for k, v in agents.items() if v == owner]
        else:
            takers = [label for label, agent in agents.items() if takes(agent, name)]
        if owner and not takers:
            raise ValueError(
                f"{owner}.{name} names {owner!r}, but the agents are {', '.join(agents)}"
            )
        if not takers and name in (*NUMBER_KEYWORDS, "seed"):
            flag = "seeds" if name == "seed" else name.replace("_", "-")
            raise ValueError(f"{name} is not an agent's setting; use --{flag}")
        for label in takers or agents:  # With no taker, it is refused later, with a suggestion.
            routed[label][name] = value
    return routed
