"""Build the wheel, check its types, and use it beside a user's own agents/ and baselines/."""

import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        site, home = Path(scratch, "site"), Path(scratch, "home")
        subprocess.run([sys.executable, "-m", "build", "-q", "-o", scratch, ROOT], check=True)
        with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
            wheel.extractall(site)
        names = {path.name for path in site.iterdir() if path.suffix != ".dist-info"}
        assert names == {"aoi_gym"}, f"the wheel installs {names}"
        for name in ("agents", "baselines"):
            (home / name).mkdir(parents=True)
            (home / name / "__init__.py").write_text("raise ImportError('a folder of the user')")

        def python(*args: object, cwd: Path = home) -> str:
            command = [sys.executable, *map(str, args)]
            env = os.environ | {"PYTHONPATH": str(site)}
            done = subprocess.run(command, cwd=cwd, env=env, stdout=subprocess.PIPE, text=True)
            assert done.returncode == 0, f"{command} failed:\n{done.stdout}"
            return done.stdout

        print(python("-m", "mypy", "--config-file", ROOT / "pyproject.toml", "aoi_gym", cwd=site))
        where = python("-c", "import aoi_gym.baselines as b; print(b.__file__)")
        assert where.startswith(str(site)), f"the checkout was imported: {where}"
        runs = json.loads(python("-m", "aoi_gym", "train", "--steps", 20_000, "--json"))["runs"]
        assert [run["agent"] for run in runs] == ["q-learning", "dqn"]
        print("The wheel works.")


if __name__ == "__main__":
    main()
