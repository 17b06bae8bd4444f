import json
import os

import pytest

# Tests run in parallel, and must neither fight for the cores nor open windows.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `aoi-gym` in an empty folder. Returns the JSON document, the text, or the error."""
    from aoi_gym.cli import main

    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        words = command.split() if isinstance(command, str) else list(map(str, command))
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        if status in (2, 130):
            assert not out and "Traceback" not in err
            return err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in words else out

    return run
