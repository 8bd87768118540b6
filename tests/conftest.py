import os
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from support import simulated
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
threadpool_limits(1)
if os.environ.get("DRIFTTRANSPORT_PANDAS_FUTURE") == "1":
    for option in dir(pd.options.future):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # some are deprecated, being the default already
            pd.set_option(f"future.{option}", True)

DATA = Path(os.environ.get("DRIFTTRANSPORT_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_configure(config):
    # In pyproject.toml this would import the package before its coverage is measured.
    config.addinivalue_line("filterwarnings", "error::drifttransport.DriftTransportWarning")


def external(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not distributed with the package; put it in DRIFTTRANSPORT_DATA")
    return DATA / name


@pytest.fixture(scope="session")
def actg_path():
    return external("ACTG175.txt")


@pytest.fixture(scope="session")
def wsc_path():
    return external("wsc.csv")


@pytest.fixture(scope="session")
def actg(actg_path):
    return pd.read_csv(actg_path, sep=" ")


@pytest.fixture
def data():
    return simulated()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
