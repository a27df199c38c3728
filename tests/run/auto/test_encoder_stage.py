"""The last stage of `auto_gpu`, which trains the encoder too."""

import json

import numpy as np
import pytest

from cosda_jax.cli import main
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.errors import CosdaError
from cosda_jax.models.networks import backbone_part, head_part
from cosda_jax.run.auto import learner
from cosda_jax.run.auto.stages import stages_of
from cosda_jax.run.sizes import tile_views
from cosda_jax.weights import store
from tests.helpers import assert_same_state, auto_arguments, logged, noise, save_picture

# Four steps after the ten of `auto_run`.
LONGER = "--config.steps=14", "--config.auto.encoder_share=0.3"
STAGE = *LONGER, "--config.optimizer.backbone_multiplier=1"


@pytest.fixture(scope="module")
def trained(streets, encoder_file, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("encoder_stage") / "run"
    assert main(auto_arguments(streets, encoder_file, workdir, *STAGE)) == 0
    return workdir


def settings_of(config, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return resolve(with_overrides(load_config(config), changes))


def encoder_of(run):
    return backbone_part(store.read_network(run).network_arrays)


def test_the_stages_share_the_steps():
    def spans(config, **changes):
        return [stage[1:] for stage in stages_of(settings_of(config, auto__rounds=2, **changes))]

    assert spans("auto") == [(0, 400, False), (400, 700, False), (700, 1000, False)]
    assert spans("auto_gpu", steps=2000, auto__encoder_share=0.5) == [
        *spans("auto"),
        (1000, 2000, True),
    ]
    assert spans("auto", auto__encoder_share=1e-6)[-1] == (999, 1000, True)
    with pytest.raises(CosdaError, match=r"lower auto\.encoder_share"):
        spans("auto", steps=10, auto__encoder_share=0.9)


@pytest.mark.parametrize(("config", "scale"), [("auto", 0.4), ("auto_gpu", 0.71)])
def test_a_gpu_sees_scenes_nearer_their_own_size(config, scale):
    views = tile_views(settings_of(config), (2048, 1024), (2048, 1024))  # a side of 1,448
    assert [view.scale for view in views] == [scale, scale]


def test_it_follows_the_rounds_and_moves_both_encoders(trained, auto_run):
    stages = json.loads((trained / "stages.json").read_text())
    before = json.loads((auto_run / "stages.json").read_text())
    assert list(stages) == [*before, "encoder"]
    for name in ("looks", "round 1", "round 2"):  # which are scored on the encoder as it came
        assert stages[name] == before[name]
    start, adapted, control = map(encoder_of, (auto_run, trained, trained / "control"))
    for name in ("backbone.patch_embed.proj.weight", "backbone.blocks.2.attn.qkv.weight"):
        assert len({arrays[name].tobytes() for arrays in (start, adapted, control)}) == 3


def test_its_checkpoints_hold_the_networks_that_it_scored(cosda, streets, trained, tmp_path):
    stages = json.loads((trained / "stages.json").read_text())
    for folder, stage in ((trained, "encoder"), (trained / "control", "control")):
        scores = tmp_path / f"{stage}.json"
        cosda("evaluate", "--checkpoint", folder, "--data", streets / "val", "--json", scores)
        assert json.loads(scores.read_text())["iou"] == pytest.approx(stages[stage]["iou"], abs=0.1)


def test_the_controls_encoder_sees_no_target(cosda, own_streets, encoder_file, trained, tmp_path):
    for seed, path in enumerate(sorted(own_streets.glob("target/images/*"))):
        save_picture(path, noise(40, 64, 3, seed=seed))
    run = tmp_path / "run"
    cosda(*auto_arguments(own_streets, encoder_file, run, *STAGE, parts=("source", "target")))
    assert_same_state(run / "control", trained / "control")
    name = "backbone.norm.weight"
    assert not np.array_equal(encoder_of(run)[name], encoder_of(trained)[name])


def test_a_stop_before_or_in_it_resumes_exactly(
    cosda, streets, encoder_file, trained, tmp_path, monkeypatch
):
    save, stops = learner.Learner._save, []

    def save_and_stop(self):
        save(self)
        if self.step >= 10:
            stops.append(self.step)
            raise KeyboardInterrupt

    monkeypatch.setattr(learner.Learner, "_save", save_and_stop)
    arguments = auto_arguments(streets, encoder_file, tmp_path / "run", *STAGE)
    while cosda(*arguments).code == 130:
        pass
    assert stops == [10, 10, 12, 14, 12, 14]
    for part in ("", "control"):
        assert_same_state(tmp_path / "run" / part, trained / part)
        assert logged(tmp_path / "run" / part) == logged(trained / part)
    assert (tmp_path / "run/stages.json").read_text() == (trained / "stages.json").read_text()


@pytest.mark.slow
def test_without_a_rate_the_encoder_stays(cosda, streets, encoder_file, auto_run, tmp_path):
    """The frozen side of `benchmarks/encoder_study.py`."""
    run, still = tmp_path / "run", "--config.optimizer.backbone_multiplier=0"
    cosda(*auto_arguments(streets, encoder_file, run, *LONGER, still)).succeeded()
    np.testing.assert_equal(encoder_of(run), encoder_of(auto_run))
    ours, before = (head_part(store.read_network(r).network_arrays) for r in (run, auto_run))
    assert not np.array_equal(ours["head.coarse.weight"], before["head.coarse.weight"])


@pytest.mark.slow
def test_auto_gpu_runs_whole(cosda, streets, encoder_file, tmp_path):
    arguments = auto_arguments(streets, encoder_file, tmp_path / "run", "--config.model.remat=true")
    arguments[arguments.index("auto")] = "auto_gpu"
    result = cosda(*arguments).succeeded()
    assert "encoder" in result.out and "no effect" not in result.err
    assert all(row["loss"] > 0 for row in logged(tmp_path / "run"))
