import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from PIL import Image

from cosda_jax.cli.commands import given_settings
from cosda_jax.config import load_config, with_overrides
from cosda_jax.models import networks
from cosda_jax.models.spec import Mode
from cosda_jax.weights import store
from cosda_jax.weights.export import reference_tensors

ROOT = Path(__file__).parents[1]
TINY = {
    "steps": 12,
    "batch_size": 2,
    "log_every": 2,
    "eval_every": 6,
    "checkpoint_every": 3,
    "data.source_size": "56,36",
    "data.target_size": "56,36",
    "model.width": 2,
    "model.blocks": "1,1,1,1",
    "model.aspp_rates": "1",
    "optimizer.name": "sgd",
    "optimizer.learning_rate": 0.01,
    "optimizer.decay_steps": 1000,
    "cosine.dict_size": 16,
    "cosine.threshold": 0.3,
}


class Result(NamedTuple):
    code: int
    out: str
    err: str

    def succeeded(self):
        assert self.code == 0, self.err
        return self

    def failed_with(self, *phrases):
        assert self.code == 1, self
        assert "Traceback" not in self.err, self.err
        assert self.err.count("Error: ") == 1, self.err
        for phrase in phrases:
            assert str(phrase) in self.err, self.err
        return self


def train_arguments(streets, workdir, *more, command="train"):
    return [
        command, "--config", "small", "--workdir", str(workdir),
        "--classes", str(streets / "classes.txt"),
        *(f"--{part}=folder:{streets / part}" for part in ("source", "target", "val")),
        *(f"--config.{key}={value}" for key, value in TINY.items()),
        *map(str, more),
    ]  # fmt: skip


def auto_arguments(streets, encoder_file, workdir, *more, parts=("source", "target", "val")):
    """Stages end at steps 4, 7 and 10. A pool holds four images, so every round renews it."""
    settings = {
        "steps": 10, "first_stage_share": 0.4, "log_every": 2, "checkpoint_every": 2,
        "auto.rounds": 2, "auto.look": "matched", "auto.pool_tokens": 60,
        "augment.crop_size": "28,28", "data.source_scale": 1, "data.target_scale": 1,
        "optimizer.warmup_steps": 1,
    }  # fmt: skip
    return [
        "adapt", "--config", "auto", "--workdir", str(workdir), "--init", str(encoder_file),
        "--classes", str(streets / "classes.txt"),
        *(f"--{part}={streets / part}" for part in parts),
        *(f"--config.{key}={value}" for key, value in settings.items()),
        *map(str, more),
    ]  # fmt: skip


def config_from(arguments):
    """The config that parsed arguments of `train` or `adapt` name, with their other flags."""
    return with_overrides(load_config(arguments.config or "default"), given_settings(arguments))


def launch(arguments, prelude="", **environment):
    """Start `cosda` as a process of its own, after running `prelude` in it."""
    program = f"{prelude}\nimport sys\nfrom cosda_jax.cli import main\nsys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", program, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )


def outcome(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    return Result(process.returncode, out, err)


def logged(workdir):
    """The metrics, without the wall-clock time."""
    rows = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    return [{name: value for name, value in row.items() if name != "time"} for row in rows]


def saved_steps(workdir):
    return [int(folder.name) for folder in store.step_folders(workdir)]


def assert_same_state(left, right, tolerance=0):
    left, right = (store.read_newest(workdir).arrays for workdir in (left, right))
    assert left.keys() == right.keys()
    for name in left:
        np.testing.assert_allclose(left[name], right[name], tolerance, tolerance, err_msg=name)


def assert_close_to_peak(actual, expected, tolerance=1e-4):
    assert actual.shape == expected.shape
    assert np.abs(np.asarray(actual) - expected).max() <= tolerance * np.abs(expected).max()


def random_arrays(spec, seed=0):
    """Initial arrays, with noise on those that start constant, so that a mix-up shows."""
    rng = np.random.default_rng(seed)
    return {
        name: array if array.std() else array + rng.uniform(-0.1, 0.1, array.shape).astype("f4")
        for name, array in networks.initial_arrays(networks.Network(spec), seed).items()
    }


def backbone_maps(checkpoint, images):
    @jax.jit
    def run(arrays):
        return networks.bind(networks.Network(checkpoint.spec), arrays).backbone(images, Mode())

    return run(checkpoint.network_arrays)


def torch_named(spec, arrays):
    return reference_tensors(store.Checkpoint.of_network(spec, arrays, trained_head=True))


def save_picture(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(path, **options)
    return path


def save_map(path, pixels, at=(500_000, 4_100_000), step=1, crs="EPSG:32633", **options):
    """A GeoTIFF as GDAL writes it, with its top left corner `at`."""
    import rasterio  # which the environments of the GPU and torchvision tests lack

    path.parent.mkdir(parents=True, exist_ok=True)
    bands = np.moveaxis(np.atleast_3d(pixels), 2, 0)
    colors, mask, tags = (options.pop(key, None) for key in ("colors", "mask", "tags"))
    options = {"transform": rasterio.Affine(step, 0, at[0], 0, -step, at[1])} | options
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(path, "w", "GTiff", dtype=bands.dtype, crs=crs, **shape, **options) as file:
        if colors:
            file.colorinterp = [rasterio.enums.ColorInterp[color] for color in colors]
        file.update_tags(**tags or {})
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
    return path


def noise(*shape, high=256, seed=0):
    return np.random.default_rng(seed).integers(0, high, shape, np.uint8)


def write_discs(root, count=12):
    """A pair whose discs are bright on dark in the source, and dark on bright in the target."""
    rng, places = np.random.default_rng(0), np.indices((56, 56)).transpose(1, 2, 0)
    for part in ("source", "target", "val"):
        for index in range(count):
            centres = rng.uniform(6, 50, (3, 1, 1, 2))
            label = (np.linalg.norm(places - centres, axis=-1) < 8).any(0)
            pixels = np.where(label == (part == "source"), 190, 60)[..., None]
            pixels = pixels + rng.integers(-25, 26, (56, 56, 3))
            save_picture(root / part / f"images/{index}.png", pixels.astype(np.uint8))
            if part != "target":
                save_picture(root / part / f"labels/{index}.png", label.astype(np.uint8))
    (root / "classes.txt").write_text("background\ndisc\n")
    return root
