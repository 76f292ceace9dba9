import pytest

from rg_gym.profiles import from_csv


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "load.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return from_csv(path, **options)

    return write_and_read
