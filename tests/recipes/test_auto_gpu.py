"""Where `auto_gpu` differs from `auto`."""

import json

import pytest

from cosda_jax.config import load_config, resolve
from cosda_jax.run.sizes import tile_views
from tests.helpers import auto_arguments


@pytest.mark.parametrize(("config", "scale"), [("auto", 0.4), ("auto_gpu", 0.71)])
def test_a_gpu_sees_scenes_nearer_their_own_size(config, scale):
    views = tile_views(resolve(load_config(config)), (2048, 1024), (2048, 1024))  # a side of 1,448
    assert [view.scale for view in views] == [scale, scale]


@pytest.mark.slow
def test_it_scores_the_networks_that_it_stores(cosda, streets, encoder_file, tmp_path):
    run, scores = tmp_path / "run", tmp_path / "scores.json"
    arguments = auto_arguments(streets, encoder_file, run)
    arguments[arguments.index("auto")] = "auto_gpu"
    assert "no effect" not in cosda(*arguments).succeeded().err
    evaluate = "evaluate", "--checkpoint", run, "--data", streets / "val", "--json", scores
    cosda(*evaluate, "--dtype", "bfloat16").succeeded()
    *_, last = json.loads((run / "stages.json").read_text()).values()
    assert json.loads(scores.read_text())["iou"] == pytest.approx(last["iou"], abs=0.5)
