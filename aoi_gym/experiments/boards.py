"""Learning curves for TensorBoard."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

from aoi_gym._utils.files import check_writable, json_text, write_files
from aoi_gym._utils.types import Json
from aoi_gym.experiments.evaluators import FIGURES
from aoi_gym.experiments.plans import Plan
from aoi_gym.experiments.results import read_run


def check_can_log(root: Path) -> None:
    if find_spec("tensorboard") is None:
        raise ValueError('--tensorboard needs the extra: pip install ".[tensorboard]"')
    check_writable(root)


@contextlib.contextmanager
def board(root: Path | None, plan: Plan) -> Iterator[Callable[[Json], None]]:
    """What logs a point of this run's curve, in place of an earlier log of the same run."""
    if root is None:
        yield lambda point: None
        return
    from torch.utils.tensorboard import SummaryWriter  # It is an extra.

    folder = _own_folder(root, plan)
    for earlier in folder.glob("events.out.tfevents.*"):
        earlier.unlink()
    logged: Json = {}

    def log(point: Json) -> None:
        for name in (*FIGURES, "time_past_table", "regret"):
            tag = f"{'sampled' if point['gap'] is None else 'exact'}/{name}"
            entry = point.get(name), point["steps"]
            if entry[0] is not None and logged.get(tag) != entry:  # The end may be a checkpoint.
                writer.add_scalar(tag, *entry)
                logged[tag] = entry
        writer.flush()

    with SummaryWriter(str(folder)) as writer:
        yield log


def log_curve(root: Path | None, plan: Plan, folder: Path) -> None:
    """For a stored run that was trained earlier, or on another machine."""
    with board(root, plan) as log:
        for point in read_run(folder).result["learning_curve"] if root else ():
            log(point)


def _own_folder(root: Path, plan: Plan) -> Path:
    """By label, problem and seed. If a run with other settings is there, a number is added."""
    usual = root.joinpath(*plan.folder.parts[1:])
    for number in itertools.count(1):
        folder = usual if number == 1 else usual.with_name(f"{usual.name}-{number}")
        with contextlib.suppress(ValueError):
            write_files(folder, {"run.json": json_text(plan.record)}, overwrite=False)
            break
    return folder
