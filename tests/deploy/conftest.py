import pytest

from kanops.deploy import sizing


@pytest.fixture
def tables_always_pay(monkeypatch):
    """Lets layers that are small enough for a test have tables."""
    monkeypatch.setattr(sizing, "_LEAST_GAIN", 0)
