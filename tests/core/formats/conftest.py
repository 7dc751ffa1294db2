import numpy as np
import pytest


@pytest.fixture
def saved(tmp_path):
    """A function that saves text or bytes, and returns the path."""

    def save(content, name="shots.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def bits():
    return np.random.default_rng(1).integers(0, 2, (300, 13), np.uint8)


@pytest.fixture
def small_chunks(monkeypatch):
    """Makes a small file span many blocks and chunks."""
    monkeypatch.setattr("cumsample.formats._text.decoding._BLOCK", 256)
    monkeypatch.setattr("cumsample.formats._stream._CHUNK_BYTES", 512)
    monkeypatch.setattr("cumsample.formats._qiskit._MIN_MERGE_ROWS", 16)
