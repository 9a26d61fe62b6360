from pathlib import Path

import pytest

from studies.loggers import read_sheet


@pytest.fixture
def files():
    """The folder of invented readings in the layouts of real instruments."""
    return Path(__file__).with_name("files")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def sheet(saved):
    return lambda content: read_sheet(saved(content))
