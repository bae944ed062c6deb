import warnings

import pytest

from sparkproto import SparkprotoWarning


@pytest.fixture(autouse=True)
def _notes_are_expected():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparkprotoWarning)
        yield
