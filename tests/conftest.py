import os

# The tests themselves run side by side.
os.environ.setdefault("NUMBA_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from tests import data


def pytest_collection_modifyitems(items):
    for item in items:
        if data.FOLDER is None and item.get_closest_marker("data"):
            item.add_marker(pytest.mark.skip(data.REMEDY))


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, [str(x) for x in words], catch_exceptions=False)


@pytest.fixture(scope="session")
def weak():
    return cosim.run("two-node-weak")


@pytest.fixture(scope="session")
def weak_folder(weak, tmp_path_factory):
    return weak.save(tmp_path_factory.mktemp("weak") / "run").parent
