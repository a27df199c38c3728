import csv
from types import SimpleNamespace

import numpy as np
import pytest

from cosda_jax.class_files import read_classes
from cosda_jax.cli import commands
from cosda_jax.inference.deciding import Prediction
from cosda_jax.inference.segmenter import Request
from tests.data.forms.writers import save


def brightness_network(classes):
    """A stand-in for a network: a pixel's class is its red level less one, with 0.9 of belief."""

    def predict_all(requests):
        for tag, (pixels, shape, receiver) in requests:
            labels = pixels[..., 0].clip(1, len(classes)).astype(np.uint8) - 1
            if receiver is not None:
                is_own = labels[..., None] == np.arange(len(classes))
                region = slice(0, shape[0]), slice(0, shape[1])
                receiver[region] = np.float32(np.where(is_own, 0.9, 0.1 / (len(classes) - 1)))
            yield tag, Prediction(labels, None)

    return SimpleNamespace(
        spec=SimpleNamespace(classes=classes, contrast=(), bands=()),
        request=lambda image: Request(np.asarray(image), image.size[::-1]),
        predict_all=predict_all,
        fingerprint=lambda: repr(classes),
    )


@pytest.fixture
def predicting(cosda, tmp_path, monkeypatch):
    """Runs `cosda predict` in `tmp_path` with that network, and the classes of classes.csv."""
    save(tmp_path / "classes.csv", "value,name\n10,background\n20,crop\n40,weed\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        commands, "load_segmenter", lambda *_: brightness_network(read_classes("classes.csv"))
    )
    return lambda *arguments: cosda("predict", "--checkpoint=none", *arguments)


@pytest.fixture
def measured(predicting):
    """Returns the rows that `--measure` writes for some inputs."""

    def run(*arguments):
        predicting(*arguments, "--out=out", "--measure=sizes.csv", "--overwrite").succeeded()
        with open("sizes.csv", encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    return run
