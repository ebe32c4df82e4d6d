import pytest

from jaxcut._formats import read


@pytest.fixture
def load(tmp_path):
    """Read a model from text or bytes, by way of the file model.nl."""

    def load(content, **options):
        path = tmp_path / "model.nl"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load
