from PIL import Image

from cosda_jax import demo
from tests.helpers import TINY, logged


def test_the_demo_reports_its_own_runs(cosda, tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "_SETTINGS", TINY)
    monkeypatch.setattr(demo, "_SCENES", {"source": 4, "target": 4, "val": 2})
    out = cosda("demo", "--workdir", tmp_path).succeeded().out
    before, after = (logged(tmp_path / run)[-1] for run in ("source_only", "adapted/stage2"))
    assert "generated" in out
    assert f"without adaptation: {before['miou']:.1f}" in out
    assert f"with adaptation:    {after['miou']:.1f}" in out
    assert "cosine_loss" in after.keys() - before.keys()
    assert not (tmp_path / "scenes/target/labels").exists()
    assert Image.open(tmp_path / "demo.png").width > 4 * 193
