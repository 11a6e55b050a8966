import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from dynhaz.kernels.deferred import Deferred

matplotlib.use("Agg")
# Tables in tests are small, but it is the machine code that large ones would run.
Deferred.patience = 0.0
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=10,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
