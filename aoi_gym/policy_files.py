"""Policy files: a NumPy archive of plain arrays, read without unpickling."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym._checks import whole_number
from aoi_gym._files import write_files
from aoi_gym.core.numbering import Numbering
from aoi_gym.core.problem import Problem
from aoi_gym.model import MAX_K
from aoi_gym.policies import RandomTable, StoredPolicy, Table, TablePolicy, ThresholdPolicy, fitted
from aoi_gym.problems import as_problem, configure
from aoi_gym.rateless.link import LinkLayout

FORMAT_VERSION = 2
MAX_BYTES = 2**29  # once unpacked


def save_policy(path: str | Path, policy: StoredPolicy) -> None:
    """Write a policy atomically. For any other callable, see `TablePolicy.from_policy`."""
    write_files(Path(path).parent, {Path(path).name: policy_bytes(policy)})


def policy_bytes(policy: StoredPolicy) -> bytes:
    """In the oldest format that can hold it, so that older releases read what they can."""
    if not isinstance(policy, StoredPolicy):
        raise TypeError(f"only a TablePolicy or ThresholdPolicy can be saved, got {policy!r}")
    version, arrays = 1, dict[str, Any]()
    if isinstance(policy, ThresholdPolicy):
        arrays = {"tau": policy.tau, "k": policy.k or 0}
    elif isinstance(policy, TablePolicy) and _is_plain_link(policy.numbering):
        arrays = {"actions": policy.actions, "max_age": policy.max_age, "bursty": policy.bursty}
        arrays["k"] = policy.k
    else:
        version, layout = 2, json.dumps(policy.numbering.layout.keywords)
        table = policy.chances if isinstance(policy, RandomTable) else policy.actions
        arrays = {"table": table, "max_age": policy.numbering.last_ages, "layout": layout}
        arrays["merged"] = policy.numbering.merged
    # Nothing is optional, so a file that has lost a part cannot pass for a whole one.
    arrays["model"] = json.dumps(policy.model and policy.model.keywords)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, aoi_gym_policy_format=version, **arrays)
    return buffer.getvalue()


def _is_plain_link(numbering: Numbering) -> bool:
    return isinstance(numbering.layout, LinkLayout) and not numbering.merged


def load_policy(path: str | Path) -> StoredPolicy:
    """Read a policy that `save_policy` or a training run wrote."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _policy(_arrays(archive))
        except KeyError as error:
            raise ValueError(f"{path} is not an aoi-gym policy: it has no {error}") from error
        except (ValueError, TypeError) as error:
            raise ValueError(f"cannot load the policy {path}: {error}") from error
        except Exception as error:  # zipfile, zlib and NumPy each have their own kinds
            raise ValueError(f"{path} is damaged, or is not a policy file ({error})") from error


def _arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_BYTES:
        raise ValueError(f"it unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}")
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(
                    member, allow_pickle=False
                )
                member.read()  # the checksum is tested at the end of a member
    return arrays


def _policy(arrays: dict[str, np.ndarray]) -> StoredPolicy:
    version = whole_number("the format version", arrays["aoi_gym_policy_format"].item(), 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"its format version {version} is newer than {FORMAT_VERSION}; upgrade aoi-gym"
        )
    keywords = json.loads(arrays["model"].item())
    model = None if keywords is None else _problem(keywords).model
    policy = _link_policy(arrays, model) if version == 1 else _table(arrays, model)
    if model is not None:
        fitted(policy, as_problem(model).layout)
    return policy


def _link_policy(arrays: dict[str, np.ndarray], model: Any) -> StoredPolicy:
    k = whole_number("k", arrays["k"].item(), 0, MAX_K)
    if "tau" in arrays:
        return ThresholdPolicy(arrays["tau"], k or None, model)
    max_age, bursty = arrays["max_age"].item(), arrays["bursty"].item()
    return TablePolicy(arrays["actions"], k, max_age, bursty, model)


def _table(arrays: dict[str, np.ndarray], model: Any) -> Table:
    if "layout" not in arrays:
        raise ValueError("it is damaged, or its format is newer than it says; upgrade aoi-gym")
    layout = _problem(json.loads(arrays["layout"].item())).layout
    numbering, table = (
        Numbering(layout, arrays["max_age"].tolist(), bool(arrays["merged"])),
        arrays["table"],
    )
    return (
        RandomTable(numbering, table, model)
        if table.ndim == 2
        else TablePolicy.over(numbering, table, model)
    )


def _problem(keywords: dict[str, Any]) -> Problem:
    return configure(trace=None, **keywords)[0]  # a file must not name another file to read
