import pytest

from servicegym.common.sheets import read_sheet


@pytest.fixture
def sheet(tmp_path):
    """Save text or bytes as table.csv, and read the named columns."""

    def read(content, *required, optional=()):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sheet(path, required, optional)

    return read
