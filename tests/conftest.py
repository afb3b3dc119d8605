import gc
import os
import signal
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster
from hypothesis import settings


def _forget_cloud_accounts():
    """Replace the user's cloud settings by dummies, so that no client searches for credentials on the network.

    This runs on import, so it comes before every fixture, and subprocesses inherit it.
    """
    for name in list(os.environ):
        if name.startswith(("AWS_", "AZURE_", "GOOGLE_", "GCSFS_", "FSSPEC_")):
            del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID="test",
        AWS_SECRET_ACCESS_KEY="test",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        BOTO_CONFIG=os.devnull,
        NO_GCE_CHECK="true",
    )


_forget_cloud_accounts()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries' objects stay for good, so the collector need not walk them again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


# Drawing takes most of the time of a save. These tests save many models, and others draw the same kinds of model.
_WITHOUT_FIGURES = (
    "nightly/",
    "models/",
    "serving/",
    "tables/",
    "cluster/",
    "events/test_scorer",
    "test_docstrings",
)
_WITH_FIGURES = ("nightly/test_night_report", "nightly/test_events", "models/test_new_outcome")
# On tiny graphs threads only wait for each other. The other tests run the same tasks side by side.
_IN_ONE_THREAD = (
    "nightly/",
    "latent/",
    "tables/",
    "links/",
    "measured/",
    "effects/",
    "serving/",
    "test_docstrings",
)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Unlike a fixture, this also covers the fixtures that a whole module shares."""
    name = item.path.relative_to(Path(__file__).parent).as_posix()
    threads = {"num_workers": 1} if name.startswith(_IN_ONE_THREAD) else {}
    with pytest.MonkeyPatch.context() as patch, dask.config.set(threads):
        if name.startswith(_WITHOUT_FIGURES) and not name.startswith(_WITH_FIGURES):
            patch.setattr("sdcm_dask.report.figures.svg_of", lambda *_, **__: b"<svg/>")
        return (yield)


@pytest.fixture(autouse=True)
def interruptible():
    """A background job starts with SIGINT ignored, and its children would inherit that."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.fixture(scope="session")
def public():
    """The node and edge files of a public data set."""

    def tables(name):
        folder = Path(os.environ.get("SDCM_DATA", "../shared/data")).resolve() / name
        if not folder.is_dir():
            pytest.skip(f"{folder} is absent; set SDCM_DATA to the folder of the public data")
        return next(folder.glob("nodes.*")), next(folder.glob("edges.*"))

    return tables


@pytest.fixture(scope="session")
def two_workers():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "3GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(two_workers):
    """The current client for one test, of two worker processes on loopback."""
    with Client(two_workers) as client:
        yield client
