"""Runs in this process: what they write, how they resume, and what they refuse."""

import contextlib
import json
import shutil

import filelock
import jax
import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cosda_jax
from cosda_jax.class_files import read_classes
from cosda_jax.data.feeding.sampling import shuffled_epochs
from cosda_jax.demo import scenes
from cosda_jax.run import logs, workdir
from cosda_jax.weights import store
from tests.helpers import (
    assert_same_state,
    logged,
    noise,
    save_picture,
    saved_steps,
    train_arguments,
)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_what_a_run_leaves(finished_run, streets):
    rows = logged(finished_run)
    assert [row["step"] for row in rows] == [2, 4, 6, 8, 10, 12]
    assert [row["step"] for row in rows if "miou" in row] == [6, 12]
    assert rows[-1]["source_loss"] < rows[0]["source_loss"]
    assert 0 < rows[0]["dictionary_fill"] < rows[-1]["dictionary_fill"] <= 1
    assert 0 < rows[-1]["selected_share"] <= 1
    events = EventAccumulator(str(finished_run / "tensorboard")).Reload().Scalars("selected_share")
    assert {e.step: e.value for e in events} == {row["step"]: row["selected_share"] for row in rows}
    assert json.loads((finished_run / "run.json").read_text())["versions"]["jax"] == jax.__version__
    assert cosda_jax.load_config(finished_run / "config.json").cosine.dict_size == 16


@pytest.mark.slow
def test_raising_steps_ends_as_one_run_would(cosda, streets, finished_run, tmp_path):
    cosda(*train_arguments(streets, tmp_path, "--config.steps=6")).succeeded()
    assert "from step 6" in cosda(*train_arguments(streets, tmp_path)).succeeded().err
    assert_same_state(tmp_path, finished_run)
    assert logged(tmp_path) == logged(finished_run)


@pytest.mark.slow
def test_the_teacher_waits_for_its_share_of_the_steps(cosda, streets, tmp_path):
    def train(name, *settings):
        flags = (f"--config.{setting}" for setting in ("cosine.weight=0", *settings))
        cosda(*train_arguments(streets, tmp_path / name, *flags)).succeeded()
        return logged(tmp_path / name)

    taught = "teacher.mix_weight=1", "teacher.wait_share=0.5"
    rows, alone = train("whole", *taught), train("alone")
    assert [row["step"] for row in rows if "mix_loss" in row] == [8, 10, 12]
    pairs = zip(rows, alone, strict=True)
    alike = [a["source_loss"] == pytest.approx(b["source_loss"], 1e-5) for a, b in pairs]
    assert alike == [True] * 3 + [False] * 3

    shutil.copytree(tmp_path / "whole", tmp_path / "resumed")
    shutil.rmtree(store.step_folder(tmp_path / "resumed", 12))
    assert train("resumed", *taught) == rows
    assert_same_state(tmp_path / "resumed", tmp_path / "whole")


def test_a_finished_run_only_reports(run, finished_run):
    scores = cosda_jax.train(cosda_jax.load_config(run / "config.json"), run)
    assert scores == json.loads((finished_run / "evaluation.json").read_text())
    assert logged(run) == logged(finished_run)


def test_later_steps_compile_nothing_and_read_nothing_back(
    cosda, own_streets, tmp_path, monkeypatch
):
    for label, path in zip([0, 3, 6, 255], (own_streets / "source/labels").iterdir(), strict=False):
        save_picture(path, np.full((40, 64), label, np.uint8))
    array_type, reads, history = type(jax.numpy.zeros(1)), [], []
    value, buffer = array_type._value, np.asarray
    monkeypatch.setattr(array_type, "_value", property(lambda a: reads.append(1) or value.fget(a)))
    monkeypatch.setattr(
        np,
        "asarray",
        lambda a, *r, **k: (isinstance(a, array_type) and reads.append(1)) or buffer(a, *r, **k),
    )
    monkeypatch.setattr(
        logs.Progress, "advance", lambda *_: history.append((len(seen), len(reads)))
    )
    rarely = [f"--config.{key}_every=10" for key in ("log", "eval", "checkpoint")]
    with compilations() as seen:
        cosda(
            *train_arguments(own_streets, tmp_path / "run", *rarely, "--config.data.val=")
        ).succeeded()
    compiled, read = zip(*history, strict=True)
    assert compiled[0] == compiled[-1] > 0
    assert read[0] == read[9] < read[10] == read[11]


def test_mixed_sizes_compile_nothing_new(cosda, finished_run, streets, tmp_path):
    for index, size in enumerate([(30, 50), (31, 77), (300, 600), (700, 20)]):
        save_picture(tmp_path / f"images/{index}.png", noise(*size, 3))
        save_picture(tmp_path / f"labels/{index}.png", noise(*size, high=7))
    command = "evaluate", "--checkpoint", finished_run, "--data"
    cosda(*command, f"folder:{streets / 'val'}").succeeded()
    with compilations() as seen:
        assert "over 4 images" in cosda(*command, f"folder:{tmp_path}").succeeded().out
    assert not seen


def test_a_conflicting_config_is_refused_with_the_difference(cosda, streets, run, finished_run):
    changed = train_arguments(streets, run, "--config.cosine.threshold=0.5", "--config.seed=3")
    cosda(*changed).failed_with("cosine.threshold: was 0.3, now 0.5", "seed: was 0, now 3")
    cosda(*train_arguments(streets, run, "--config.steps=4")).failed_with("already reached step 12")
    assert (run / "config.json").read_text() == (finished_run / "config.json").read_text()


def test_a_changed_data_set_is_a_conflict(cosda, own_streets, run, streets):
    config = run / "config.json"
    config.write_text(config.read_text().replace(str(streets), str(own_streets)))
    (own_streets / "target/images/0000.png").unlink()
    cosda(*train_arguments(own_streets, run)).failed_with("target images: was 5, now 4")


@pytest.mark.parametrize("damage", ["description", "lost arrays", "flipped bits"])
def test_a_damaged_newest_checkpoint_falls_back(cosda, streets, run, finished_run, damage):
    newest = store.step_folder(run, 12)
    if damage == "description":
        (newest / "checkpoint.json").write_text("{")
    elif damage == "lost arrays":
        shutil.rmtree(newest / "arrays")
    else:
        weights = store.read(newest).arrays["model/head.conv2d_list.0.weight"].tobytes()[:64]
        for path in filter(lambda path: path.is_file(), newest.rglob("*")):
            path.write_bytes(path.read_bytes().replace(weights, bytes(64)))
    result = cosda(*train_arguments(streets, run)).succeeded()
    assert "00000012 is damaged" in result.err and "from step 9" in result.err
    assert_same_state(run, finished_run)
    assert logged(run) == logged(finished_run)


def test_pruning_keeps_the_last_and_the_best(finished_run, tmp_path):
    best = max(logged(finished_run), key=lambda row: row.get("miou", -1))["step"]
    assert saved_steps(finished_run) == sorted({best, 9, 12})
    for step in range(1, 6):
        store.step_folder(tmp_path, step).mkdir(parents=True)
    workdir.prune(tmp_path, keep=2, best_step=2)
    assert saved_steps(tmp_path) == [2, 4, 5]


def test_two_runs_cannot_share_a_directory(cosda, streets, run):
    with filelock.FileLock(run / ".lock"):
        cosda(*train_arguments(streets, run)).failed_with("Another run is using")
    cosda(*train_arguments(streets, run, command="adapt")).failed_with("belongs to `cosda train`")


def test_a_users_files_are_not_overwritten(cosda, streets, tmp_path):
    (tmp_path / "config.json").write_text("mine")
    cosda(*train_arguments(streets, tmp_path)).failed_with("config.json would be overwritten")
    cosda("inspect", f"folder:{streets / 'val'}", "--json", tmp_path / "config.json").failed_with(
        "--overwrite"
    )
    (tmp_path / "checkpoints/500").mkdir(parents=True)  # of another tool
    cosda(*train_arguments(streets, tmp_path)).failed_with("config.json would be overwritten")
    assert (tmp_path / "config.json").read_text() == "mine"


def test_lasting_non_finite_steps_stop_the_run(cosda, streets, finished_run, tmp_path):
    checkpoint = store.read_network(finished_run)
    checkpoint.arrays["model/head.conv2d_list.0.weight"] = np.full((3, 3, 64, 7), 3e38, "f4")
    store.save(tmp_path / "init", checkpoint)
    result = cosda(*train_arguments(streets, tmp_path / "run", "--init", tmp_path / "init"))
    result.failed_with("not been finite since step 1, which read 000")
    assert all(np.isfinite(a).all() for a in store.read_newest(tmp_path / "run").arrays.values())
    assert logged(tmp_path / "run")[0]["loss"] is None


def test_a_bad_file_met_late_saves_first_and_can_be_skipped(cosda, own_streets, tmp_path):
    scenes.write_scenes(own_streets / "target", 20, (64, 40), dusk=True, seed=1, labels=False)
    order = shuffled_epochs(20, seed=1)
    late = next(i for i, _ in map(order, range(4, 20)) if i % 2)  # the quick check reads even ones
    (own_streets / f"target/images/{late:04d}.png").write_bytes(b"")
    arguments = train_arguments(
        own_streets, tmp_path / "run", "--config.checkpoint_every=100", "--config.log_every=1"
    )
    cosda(*arguments).failed_with(f"{late:04d}.png is empty", "--skip-bad-files")
    assert saved_steps(tmp_path / "run")[-1] == logged(tmp_path / "run")[-1]["step"]
    assert "Skipped 1 bad files" in cosda(*arguments, "--skip-bad-files").succeeded().err


def test_running_out_of_memory_names_the_settings(cosda, streets, tmp_path):
    result = cosda(*train_arguments(streets, tmp_path, "--config.cosine.dict_size=1e12"))
    result.failed_with("Out of memory", "model.remat", "cosine.dict_size", "data.source_size")


def test_missing_pseudo_labels_are_named(cosda, streets, tmp_path):
    save_picture(tmp_path / "labels/0001.png", noise(9, 9, high=7))
    result = cosda(
        *train_arguments(streets, tmp_path / "run", "--pseudo-labels", tmp_path / "labels")
    )
    result.failed_with("0000.png has no pseudo-label", "3 more files")


def test_adapt_continues_at_the_stage_it_reached(cosda, streets, finished_run, tmp_path):
    arguments = train_arguments(streets, tmp_path, command="adapt")
    first = cosda(*arguments).succeeded()
    assert_same_state(tmp_path / "stage1", finished_run)
    assert logged(tmp_path / "stage2")[-1]["target_loss"] > 0
    scored = cosda("evaluate", "--checkpoint", tmp_path, "--data", f"folder:{streets / 'val'}")
    assert "mIoU" in first.out and scored.out.endswith(first.out)  # after the worst images

    shutil.rmtree(store.step_folder(tmp_path / "stage2", 12))
    again = cosda("adapt", "--workdir", tmp_path).succeeded()
    assert "Stage 1" not in again.err and "from step 9" in again.err
    assert again.out == first.out


def test_a_run_in_its_first_stage_is_no_checkpoint(cosda, streets, finished_run, tmp_path):
    first = shutil.copytree(finished_run, tmp_path / "run/stage1")
    predict = "predict", streets / "val/images", "--out", tmp_path / "out", "--checkpoint"
    cosda(*predict, tmp_path / "run").failed_with("not reached its second stage", f"give {first} ")
    assert not (tmp_path / "out").exists()
    cosda(*predict, first).succeeded()


def test_predict_formats(cosda, finished_run, streets, tmp_path):
    source = streets / "val/images/0001.png"
    image, model = np.array(Image.open(source)), cosda_jax.load(finished_run)
    colors = np.uint8(read_classes(streets / "classes.txt").colors)[model.predict(image)]
    command = "predict", "--checkpoint", finished_run, source.parent, source, "--out", tmp_path
    for form, expected in {
        "train-ids": model.predict(image),
        "color": colors,
    }.items():
        assert "Wrote 3" in cosda(*command, "--format", form, "--overwrite").succeeded().out
        np.testing.assert_array_equal(Image.open(tmp_path / "0001.png"), expected)
    cosda(*command, "--overwrite").succeeded()
    overlay = np.array(Image.open(tmp_path / "0001.png"))
    is_tinted = (overlay == (image / 2 + colors / 2) // 1).all(2)
    assert 0.3 < is_tinted.mean() < 1 and set(overlay[~is_tinted].ravel()) <= {0, 255}  # outlines
    cosda(*command, "--format=color").failed_with("--overwrite")
    cosda(*command, "--format", "label-ids").failed_with("Only the Cityscapes classes")
    cosda(*command[:3], tmp_path, "--out", tmp_path, "--overwrite").failed_with("are outputs in")
    own = shutil.copy(source, tmp_path / "own.png")
    cosda(*command[:3], own, "--out", tmp_path, "--overwrite").failed_with("would replace")


def test_results_without_checkpoints_are_not_erased(cosda, streets, run, finished_run):
    shutil.rmtree(run / "checkpoints")
    cosda(*train_arguments(streets, run)).failed_with("checkpoints are gone")
    assert logged(run) == logged(finished_run)


def test_another_validation_set_is_a_conflict(cosda, streets, run):
    cosda(*train_arguments(streets, run, f"--val=folder:{streets / 'source'}")).failed_with(
        "data.val"
    )
