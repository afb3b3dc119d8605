from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat", reason="`make validate` installs what the tour needs")
NotebookClient = pytest.importorskip("nbclient").NotebookClient

TOUR = Path(__file__).parents[2] / "pipelines/tour.ipynb"
VISIT_DASHBOARD = """
from urllib.request import ProxyHandler, build_opener
assert client.dashboard_link.startswith("http://127.0.0.1:")
assert b"Dask" in build_opener(ProxyHandler({})).open(client.dashboard_link).read()
"""


class Watcher(NotebookClient):
    """Keeps the progress lines that were shown on the way."""

    shown = ""

    def process_message(self, message, *place):
        if message["msg_type"] == "update_display_data":
            self.shown += message["content"]["data"]["text/plain"]
        return super().process_message(message, *place)


@pytest.mark.validate
def test_the_tour_runs(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(TOUR, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.insert(2, nbformat.v4.new_code_cell(VISIT_DASHBOARD))
    watcher = Watcher(notebook, resources={"metadata": {"path": tmp_path}})
    watcher.execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    html = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    for view in [
        "Communities",
        "LLGR: the chance",
        "LCGR: the chance",
        "Majority class",
        "<th>lam</th>",
        "log_odds",
        "Forward",
        "spillover",
    ]:
        assert view in html
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 6
    errors = "".join(output["text"] for output in outputs if output.get("name") == "stderr")
    assert "Warning" not in errors and "\r" not in errors
    assert "Preparing: " in watcher.shown and "Fitting LCGR: " in watcher.shown
    assert "Preparing: " not in str(outputs)
    assert (tmp_path / "out/tour/report.html").is_file()
