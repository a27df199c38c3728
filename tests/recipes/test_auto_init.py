"""Going on from a finished auto run, with and without its source."""

import json
import shutil

import numpy as np
import pytest

import cosda_jax
from cosda_jax.recipes.auto.decoder_trainer import DecoderTrainer
from cosda_jax.weights import store
from tests.helpers import assert_same_state, auto_arguments, noise

IMAGES = noise(1, 42, 70, 3)
STILL = "--config.optimizer.learning_rate=1e-12", "--config.auto.rounds=0"


def logits(run):
    return np.asarray(cosda_jax.load(run).logits(IMAGES))


def without_source(streets, init, run, *more):
    arguments = auto_arguments(streets, init, run, *more, parts=("target", "val"))
    place = arguments.index("--classes")
    return arguments[:place] + arguments[place + 2 :]


@pytest.mark.slow
@pytest.mark.parametrize("order", [range(7), [6, 0, 1, 2, 3, 4, 5]])
def test_the_decoder_is_kept_under_the_new_order_of_classes(
    cosda, own_streets, auto_run, tmp_path, order
):
    lines = (own_streets / "classes.txt").read_text().splitlines()
    (own_streets / "classes.txt").write_text("\n".join(lines[index] for index in order))
    result = cosda(*auto_arguments(own_streets, auto_run, tmp_path / "run", *STILL)).succeeded()
    assert "Going on from the decoder" in result.err
    np.testing.assert_allclose(logits(tmp_path / "run"), logits(auto_run)[..., order], atol=1e-4)


def test_without_a_source_the_old_model_is_the_control(
    cosda, streets, auto_run, tmp_path, monkeypatch
):
    old, run = shutil.copytree(auto_run, tmp_path / "old"), tmp_path / "run"
    cosda(*without_source(streets, old, run)).succeeded()
    np.testing.assert_array_equal(logits(run / "control"), logits(old))
    assert np.abs(logits(run) - logits(old)).max() > 0.01
    stages = json.loads((run / "stages.json").read_text())
    assert stages["control"] == stages["start"] == json.loads((old / "evaluation.json").read_text())

    # Stopped before the control's first save, it resumes even once the old run is gone.
    def stop(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(DecoderTrainer, "prune", stop)
        assert cosda(*without_source(streets, old, tmp_path / "stopped")).code == 130
    shutil.rmtree(old)
    cosda(*without_source(streets, old, tmp_path / "stopped")).succeeded()
    for part in ("", "control"):
        assert_same_state(tmp_path / "stopped" / part, run / part)
    assert store.read_network(run).spec.classes == store.read_network(auto_run).spec.classes


def test_no_source_needs_a_run_with_these_classes(
    cosda, streets, auto_run, encoder_file, finished_run, tmp_path
):
    for init in (encoder_file, finished_run, "facebook/dinov2-small"):
        cosda(*without_source(streets, init, tmp_path / "run")).failed_with("--source", "--init")
    (other := tmp_path / "other.txt").write_text("".join(f"class{n}\n" for n in range(7)))
    arguments = without_source(streets, auto_run, tmp_path / "run", "--classes", other)
    cosda(*arguments).failed_with("has other classes than")
