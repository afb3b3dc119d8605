import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_examples_run_and_make_a_small_picture(tmp_path, monkeypatch):
    (tmp_path / "data_samples").symlink_to(ROOT / "data_samples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/plots.md").read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert 10_000 < (tmp_path / "network.png").stat().st_size < 150_000
