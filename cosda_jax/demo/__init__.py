"""Runs `cosda demo`, which adapts from generated day scenes to generated dusk scenes."""

import logging
from pathlib import Path

from PIL import Image, ImageDraw

from cosda_jax import files
from cosda_jax.class_files import read_classes
from cosda_jax.config import load_config
from cosda_jax.data.pictures.pixels import colorize, for_people
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.demo import scenes
from cosda_jax.inference.segmenter import load_segmenter
from cosda_jax.recipes.choice import choose_settings
from cosda_jax.recipes.one_stage import train_run
from cosda_jax.run import workdir
from cosda_jax.run_folder import RunFolder

_SIZE = (193, 97)
_SCENES = {"source": 200, "target": 200, "val": 50}
_SETTINGS = {
    "steps": 800,
    "log_every": 200,
    "data.source_size": _SIZE,
    "data.target_size": _SIZE,
    "model.width": 8,
    "model.blocks": (1, 1, 1, 1),
    "cosine.weight": 0,
}
# Each run's folder, caption and settings.
_RUNS: dict[str, tuple[str, dict]] = {
    "source_only": ("Without adaptation", {}),
    "control": ("The control", {"target_statistics": True, "source_statistics": False}),
    "adapted": (
        "With adaptation",
        {"teacher.mix_weight": 1, "teacher.confidence": 0.9},
    ),
}
_SCENES_SHOWN, _CAPTION_HEIGHT, _GAP = 2, 18, 3

_log = logging.getLogger(__name__)


def run_demo(folder: Path) -> str:
    """Generates scenes in `folder`, trains three networks, and returns the text to print."""
    outputs = [folder / name for name in ("scenes", *_RUNS, "demo.png")]
    with workdir.claimed(folder, "cosda demo", outputs):
        data = folder / "scenes"
        if not data.exists():
            _log.info("Generating street scenes in %s: labelled day, unlabelled dusk.", data)
            _generate(data)
        paths = {f"data.{part}": f"folder:{data / part}" for part in _SCENES}
        paths["data.classes"] = str(data / "classes.txt")
        config = load_config("small")

        scores = {}
        for name, (caption, overrides) in _RUNS.items():
            _log.info("Training: %s.", caption.lower())
            baseline = {"baseline": folder / "control"} if name == "adapted" else {}
            given = _SETTINGS | paths | overrides | baseline
            settings = choose_settings("train", folder / name, config, given)
            scores[caption] = train_run(settings, folder / name)
        with files.all_or_nothing(folder / "demo.png") as scratch:
            _comparison(folder, paths["data.val"], paths["data.classes"]).save(scratch, "PNG")
    lines = [f"  {caption:<24}{score.miou:5.1f}" for caption, score in scores.items() if score]
    return "\n".join(
        [
            "Target mIoU. These scenes are generated, so it says nothing about real data.",
            *lines,
            "The control takes the target's batch-norm statistics. Adaptation adds class mixing.",
            f"Picture: {folder / 'demo.png'}",
            f"Report:  {RunFolder(folder / 'adapted').report_file}",
        ]
    )


def _generate(data: Path) -> None:
    with files.all_or_nothing(data) as scratch:
        for seed, (part, count) in enumerate(_SCENES.items()):
            dusk, labels = part != "source", part != "target"
            scenes.write_scenes(scratch / part, count, _SIZE, dusk=dusk, seed=seed, labels=labels)
        (scratch / "classes.txt").write_text(scenes.classes_file_text(), encoding="utf-8")


def _comparison(folder: Path, val: str, classes_file: str) -> Image.Image:
    classes = read_classes(classes_file)
    dataset = open_dataset(val, classes, labels="required")
    segmenters = [load_segmenter(folder / name) for name in _RUNS]
    captions = ("Generated dusk scene", "Truth", *(caption for caption, _ in _RUNS.values()))
    width, height = (side + _GAP for side in _SIZE)
    sheet = Image.new(
        "RGB", (len(captions) * width - _GAP, _CAPTION_HEIGHT + _SCENES_SHOWN * height), "white"
    )
    for column, caption in enumerate(captions):
        ImageDraw.Draw(sheet).text((column * width + 2, 2), caption, "black", font_size=12)
    for row in range(_SCENES_SHOWN):
        _, image, label, _ = read_example(dataset, row)
        assert label is not None
        maps = [label, *(segmenter.predict(image) for segmenter in segmenters)]
        for column, picture in enumerate(
            [for_people(image), *(colorize(m, classes) for m in maps)]
        ):
            sheet.paste(picture, (column * width, _CAPTION_HEIGHT + row * height))
    return sheet
