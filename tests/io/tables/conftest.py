"""Fixtures of the table reader's tests."""

import pytest

from sbmi_framework.io.tables import series_operations, source


@pytest.fixture(autouse=True)
def use_small_chunks(monkeypatch):
    """Make tables of moderate size span several chunks."""
    monkeypatch.setattr(source, "CHUNK_BYTES", 2**17)


@pytest.fixture(params=[series_operations.MAX_SHORT_LENGTH, 0], ids=["python", "polars"])
def use_each_backend(request, monkeypatch):
    """Process short tables both in Python and, like long tables, with polars."""
    monkeypatch.setattr(series_operations, "MAX_SHORT_LENGTH", request.param)
