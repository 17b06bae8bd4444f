"""The records of a study: sweep.json says what it is, and study.toml runs it again."""

import hashlib
import re
from pathlib import Path

import tomli_w

from aoi_gym._utils.files import plain
from aoi_gym._utils.types import Json
from aoi_gym._version import __version__
from aoi_gym.agents.catalogue import renamed
from aoi_gym.custom.records import label_of
from aoi_gym.experiments.plans import Plan, run_folder
from aoi_gym.experiments.results import RESULT_FORMAT, read_versioned
from aoi_gym.experiments.user_code import defaults_of

SWEEP_FORMAT = 5
SHARED = ("problems", "max_age", "suite", "tolerance", "accuracy", "tables")


def record_of(plan: Plan) -> Json:
    """A variant, as sweep.json has it."""
    return plain(
        {
            "agent": plan.agent,
            "settings": {"steps": plan.steps, **plan.settings},
            "defaults": defaults_of(plan.agent),
            "source": plan.source,
            "started_from": plan.started_from,
            "release": [__version__, RESULT_FORMAT],
        }
    )


def label_in(study: Json, folder: Path, result: Json) -> str:
    """The run's label. It is refused unless the study has planned it for this very folder."""
    label = next((k for k, name in study["folders"].items() if name == folder.parent.name), "")
    own = plain({name: result.get(name) for name in ("agent", "problem", "started_from", "asked")})
    variant, asked = study["agents"].get(label), own["asked"]
    steps = {"steps": result["steps"]}
    belongs = (
        variant
        and not result.get("unfinished")
        and folder.name == run_folder(result).name
        and label_of(own["problem"]) in map(label_of, study["problems"])
        and all(own[name] == variant[name] for name in ("agent", "started_from"))
        and steps | asked["settings"] == steps | variant["settings"]
        and result.get("tolerance") == study["tolerance"]
        and result.get("source", variant["source"]) == variant["source"]
        and asked.get("max_age", study["max_age"]) == study["max_age"]
        and set(asked.get("tables", ())) <= set(study["tables"])
    )
    if not belongs:
        raise ValueError(f"the run in {folder} is not of this study; move it elsewhere")
    return label


def chosen_in(record: Json) -> set[str]:
    """The settings that were not left at their release's defaults."""
    defaults = record["defaults"].items()
    return {name for name, value in record["settings"].items() if (name, value) not in defaults}


def read_study(path: Path) -> Json:
    """The folder's sweep.json, of any version, in today's form."""
    stored = read_versioned(path / "sweep.json", SWEEP_FORMAT)
    try:
        if stored["format_version"] == SWEEP_FORMAT:
            return plain({key: stored[key] for key in new_study(dict.fromkeys(SHARED))})
        if stored["format_version"] == 1:
            settings, release = stored["settings"], stored["release"]
            agents = {
                name: {
                    "settings": release["defaults"][name] | chosen,
                    "defaults": release["defaults"][name],
                    "source": stored["sources"][name],
                    "release": [release["aoi_gym"], 1],
                }
                for name, chosen in settings["agents"].items()
            }
            stored = {"problems": settings["problems"], "suite": False, "agents": agents}
        shared = {"problems": stored["problems"], "tables": stored.get("tables", [])}
        study = new_study({name: stored.get(name) for name in SHARED} | shared)
        for old_name, variant in stored["agents"].items():
            agent, _ = renamed(old_name, variant["settings"], "")
            label = f"{agent} (was {old_name})" if agent in study["agents"] else agent
            study["agents"][label] = {"agent": agent, "started_from": None} | variant
            study["folders"][label] = _old_folder(old_name)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"the sweep.json in {path} is damaged ({error!r})") from error
    return plain(study)


def _old_folder(agent: str) -> str:
    """As releases up to 0.4.0 named it, however `file_name` may change."""
    stem = re.sub(r"[^a-zA-Z0-9]+", "-", agent)[:60].strip("-")
    return f"{stem}-{hashlib.sha256(agent.encode()).hexdigest()[:8]}" if ":" in agent else agent


def new_study(shared: Json) -> Json:
    """One without variants. Its `seeds`, `folders` and `agents` go by label."""
    empty: Json = {"test_p": [], "seeds": {}, "folders": {}, "agents": {}}
    return {"format_version": SWEEP_FORMAT, **shared, **empty}


def config_text(study: Json, flags: Json) -> str:
    """The study.toml that runs every variant in the folder again."""

    def seed_keys(seeds: list[int]) -> Json:
        is_a_range = seeds == list(range(seeds[0], seeds[-1] + 1))
        return {"seeds": len(seeds), "first_seed": seeds[0]} if is_a_range else {"seeds": seeds}

    def written(value: object) -> object:
        if isinstance(value, dict):
            return {name: written(item) for name, item in value.items()}
        if isinstance(value, list):
            return list(map(written, value))
        return float(str(value)) if value in ("inf", "-inf") else "none" if value is None else value

    seeds = {label: seed_keys(own) for label, own in study["seeds"].items() if own}
    shared = next(iter(seeds.values())) if len(set(map(str, seeds.values()))) == 1 else {}
    tables = {}
    for label, own_seeds in seeds.items():
        variant = study["agents"][label]
        start = variant["started_from"]
        # An old study's online-q has replays = 0 among its settings.
        agent = "model-based-q" if variant["agent"] == "online-q" else variant["agent"]
        tables[label] = {"agent": agent, **({} if shared else own_seeds)}
        tables[label] |= {"from": start["folder"]} if start else {}
        tables[label]["set"] = written(variant["settings"])  # A later release may change a default.
    document = {"format_version": SWEEP_FORMAT} | flags
    document |= ({"test_p": study["test_p"]} if study["test_p"] else {}) | shared
    heading = (
        "# aoi-gym benchmark rewrites this file. To run it anew: --config study.toml --out NEW"
    )
    return f"{heading}\n{tomli_w.dumps(document | {'agents': tables})}"
