import re

from PIL import Image

from cosda_jax import demo
from tests.helpers import TINY, logged


def test_the_demo_reports_its_own_runs(cosda, tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "_SETTINGS", demo._SETTINGS | TINY | {"steps": 2})
    monkeypatch.setattr(demo, "_SCENES", {"source": 4, "target": 4, "val": 2})
    out = cosda("demo", "--workdir", tmp_path).succeeded().out
    runs = {
        "Without adaptation": "source_only",
        "The control": "control",
        "With adaptation": "adapted",
    }
    rows = {caption: logged(tmp_path / run)[-1] for caption, run in runs.items()}
    assert "generated" in out
    for caption, row in rows.items():
        assert re.search(rf"{caption} +{row['miou']:.1f}\n", out)
    assert ["mix_loss" in row for row in rows.values()] == [False, False, True]
    assert (
        f"from {rows['The control']['miou']:.2f} to"
        in (tmp_path / "adapted/report.html").read_text()
    )
    assert not (tmp_path / "scenes/target/labels").exists()
    assert Image.open(tmp_path / "demo.png").width > 5 * 193


def test_the_demo_needs_no_download_and_warns_of_nothing(cosda, tmp_path, monkeypatch):
    runs = []
    monkeypatch.setattr(demo, "_SCENES", {"source": 1, "target": 1, "val": 1})
    monkeypatch.setattr(demo, "train_run", lambda settings, _: runs.append(settings))
    monkeypatch.setattr(demo, "_comparison", lambda *_: Image.new("RGB", (1, 1)))
    assert "Warning" not in cosda("demo", "--workdir", tmp_path).succeeded().err
    assert [settings.init for settings in runs] == ["", "", ""]
