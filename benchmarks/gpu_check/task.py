"""What both sides of a row share: its settings, its generated files, and the way it is timed."""

import dataclasses
import functools
import itertools
import os
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
from PIL import Image

from benchmarks import shapes, synthetic
from benchmarks.gpu_check.rows import ROWS, Job
from benchmarks.gpu_check.scheduler import Result
from cosda_jax import cli, files
from cosda_jax.classes import LABEL_IDS
from cosda_jax.demo import scenes
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.run.sizes import tile_views
from cosda_jax.settings import Settings
from cosda_jax.weights import store

_TIMED_SECONDS, _MOST_CALLS = 1.5, 7
_DISTINCT_FRAMES = 3
_TINY = (
    "model.width=4",
    "model.blocks=1,1,1,1",
    "data.source_size=64,48",
    "data.target_size=64,32",
    "cosine.dict_size=16",
)


class Sizes(NamedTuple):
    source: tuple[int, int]  # of a frame's file, as in GTA5
    target: tuple[int, int]  # as in Cityscapes
    image: tuple[int, int]  # of those that are predicted
    steps: int  # in one timed call
    warm_steps: int  # of a training command, which is then timed over four times as many
    frames: int
    images: int
    tiles: int
    auto_steps: int


_FULL_SIZES = Sizes((1914, 1052), (2048, 1024), (160, 160), 10, 20, 128, 1024, 40, 400)
_TINY_SIZES = Sizes((96, 64), (96, 48), (48, 48), 2, 2, 4, 4, 2, 8)


@dataclasses.dataclass(frozen=True)
class Task:
    """A job with all that it needs. The jobs of one run share `folder`."""

    job: Job
    folder: Path
    device: str
    tiny: bool
    wait_for_turn: Callable[[], None]

    @property
    def sizes(self) -> Sizes:
        return _TINY_SIZES if self.tiny else _FULL_SIZES

    @property
    def config(self) -> str:
        return ROWS[self.job.row].config

    @property
    def overrides(self) -> list[str]:
        is_narrowed = self.tiny and not self.config.startswith("auto")
        return [f"model.dtype={self.job.dtype}", *(_TINY if is_narrowed else ())]

    def settings(self, *overrides: str) -> Settings:
        return shapes.settings_of(self.config, [*self.overrides, *overrides])

    def network(self, *overrides: str) -> store.Checkpoint:
        """Returns the row's network, with the same seeded weights in every process."""
        size = ["model.size=base"] if self.config == "auto_gpu" else []
        settings = self.settings(*size, *overrides)
        spec = shapes.spec_and_batch(settings)[0]
        if spec.backbone != "dinov2":
            return synthetic.random_network(dataclasses.replace(spec, style="caffe"))  # the paper's
        shape = self.sizes.image if self.config == "auto" else self.sizes.target
        view = tile_views(settings, shape, shape)[1]
        spec = dataclasses.replace(spec, input_size=view.size, scale=view.scale)
        tiny = dataclasses.replace(spec, width=64, blocks=(3,))
        return synthetic.random_network(tiny if self.tiny else spec)

    def stored(self, network: store.Checkpoint) -> Path:
        store.save(path := self.own_folder / "network", network)
        return path

    @functools.cached_property
    def own_folder(self) -> Path:
        (path := self.folder / f"{self.job}.{os.getpid()}").mkdir()
        return path

    def tiles(self, spec: NetworkSpec) -> np.ndarray:
        shape = self.sizes.tiles, *spec.input_size[::-1], 3
        return np.random.default_rng(0).integers(0, 256, shape, np.uint8)

    def frames(self, size: tuple[int, int]) -> Path:
        """Returns a folder of PNG frames in GTA5's layout. Many names link to a few files."""

        def write(folder: Path) -> None:
            scenes.write_scenes(folder, _DISTINCT_FRAMES, size, dusk=False, seed=size[1])
            for path in pngs(folder / "labels"):
                ids = np.array(LABEL_IDS, np.uint8)[np.asarray(Image.open(path))]
                Image.fromarray(ids).save(path)
            for part in (folder / "images", folder / "labels"):
                originals = itertools.cycle(pngs(part))
                for index in range(_DISTINCT_FRAMES, self.sizes.frames):
                    os.link(next(originals), part / f"{index:04d}.png")

        return self._written_once("frames{}x{}".format(*size), write)

    def scenes(self, count: int, size: tuple[int, int], dusk: bool = False) -> Path:
        """Returns a folder of scenes that all differ, with `images` and `labels` in it."""
        write = functools.partial(scenes.write_scenes, count=count, size=size, dusk=dusk, seed=0)
        return self._written_once(f"{count}scenes{size[0]}x{size[1]}{'dusk' * dusk}", write)

    def training_arguments(self, workdir: Path, *overrides: str) -> list[str]:
        values = (f"--config.{value}" for value in (*self.overrides, *overrides))
        return [f"--config={self.config}", f"--workdir={workdir}", *values]

    def scene_arguments(self, count: int, size: tuple[int, int]) -> list[str]:
        (classes := self.own_folder / "classes.txt").write_text(scenes.classes_file_text())
        source, target = self.scenes(count, size), self.scenes(count, size, dusk=True) / "images"
        return [f"--classes={classes}", f"--source={source}", f"--target={target}"]

    def timed(self, function: Callable[[], Any], units: int) -> Result:
        """Calls `function` once to warm it, and in this job's turn for the median time of a unit.

        The function waits for the device. Its first answer is compared between the sides.
        """
        answer, seconds = np.asarray(function(), float).ravel().tolist(), list[float]()
        self.wait_for_turn()
        while sum(seconds) < _TIMED_SECONDS and len(seconds) < (1 if self.tiny else _MOST_CALLS):
            start = time.perf_counter()
            function()
            seconds.append(time.perf_counter() - start)
        each = [own / units for own in seconds]
        return {"seconds": statistics.median(each), "samples": each, "answer": answer}

    def _written_once(self, name: str, write: Callable[[Path], None]) -> Path:
        path = self.folder / name
        with filelock.FileLock(self.folder / f"{name}.lock"):
            if not path.exists():
                with files.all_or_nothing(path) as scratch:
                    write(scratch)
        return path


def cosda(*arguments: object) -> None:
    """Runs a command in this process, whose log gets the command's error message."""
    if cli.main(list(map(str, arguments))):
        raise RuntimeError(f"cosda {arguments[0]} failed")


def pngs(folder: Path) -> list[Path]:
    return sorted(folder.rglob("*.png"))


def class_counts(pictures: Iterable[Path], classes: int) -> np.ndarray:
    labels = np.stack([np.asarray(Image.open(path)) for path in pictures])
    return np.bincount(labels.ravel(), minlength=classes)
