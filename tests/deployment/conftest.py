import pytest

from tests.deployment.bare import Bare


@pytest.fixture
def bare(tmp_path):
    return Bare(tmp_path)
