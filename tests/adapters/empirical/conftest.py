import pytest

from cumsample._utils import parallel


@pytest.fixture(autouse=True)
def one_thread():
    with parallel.using_threads(1):
        yield
