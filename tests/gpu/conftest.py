import pytest


@pytest.fixture
def card(monkeypatch):
    """The CPU runs the accelerators' program, and is scheduled as a card is."""
    monkeypatch.setenv("JAXD2D_PORTABLE", "1")
