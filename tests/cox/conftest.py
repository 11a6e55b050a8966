import pytest


@pytest.fixture(autouse=True)
def _sweep_small_tables(monkeypatch):
    """Here small tables take the path of large ones. In the other folders they take their own."""
    monkeypatch.setattr("dynhaz.cox.sweep._FEWEST_CELLS", 0)
    monkeypatch.setattr("dynhaz.cox.kernels.products.FEW_CELLS", 0)
