import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small run's time, and other tests look at the pictures."""
    monkeypatch.setattr("sparkproto.cli.report.page.image", lambda *_: "")
