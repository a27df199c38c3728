"""What prediction in windows costs for each megapixel, with the network stubbed out.

Times are CPU time. `process` counts every thread, and so on a CPU the device's work too. `host`
counts the thread that drives the device, which is what a fast device waits for.
"""

import argparse
import functools
import json
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from cosda_jax.classes import Classes
from cosda_jax.data.pictures.pixels import scaled_size
from cosda_jax.inference import segmenter
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec

WINDOW, IMAGE = (448, 448), (2048, 1024)
CLOCKS = {"process": time.process_time, "host": time.thread_time}


def stubbed(spec: NetworkSpec) -> Any:
    """Answers each batch with random numbers that are already on the device."""
    network = segmenter.jit_probabilities(spec, False, jax.default_backend())
    arrays = networks.arrays_of(networks.Network(spec))

    @functools.cache
    def answers(shape: tuple[int, ...]) -> jax.Array:
        like = network.eval_shape(arrays, jax.ShapeDtypeStruct(shape, np.uint8))
        return jax.device_put(np.random.default_rng(0).random(like.shape, np.float32))

    def stub(_: Any, images: jax.Array) -> jax.Array:
        return answers(images.shape)

    return mock.patch.object(segmenter, "jit_probabilities", lambda *_: stub)


def milliseconds_per_megapixel(classes: int, scale: float, repeats: int) -> dict[str, float]:
    names = Classes(tuple(map(str, range(classes))))
    spec = NetworkSpec("resnet", "aspp", "caffe", names, WINDOW, (1,) * 4, 2, scale=scale)
    pixels = np.zeros((*scaled_size(IMAGE, scale)[::-1], 3), np.uint8)
    requests = [(None, segmenter.Request(pixels, IMAGE[::-1]))] * 2
    predictor, readings = segmenter.Segmenter(spec, {}), []
    with stubbed(spec):
        for _ in range(repeats + 2):
            readings.append([clock() for clock in CLOCKS.values()])
            answered = sum(answer.classes.size for _, answer in predictor.predict_all(requests))
    seconds = np.median(np.diff(readings, axis=0)[1:], axis=0)  # the first turn compiles
    return dict(zip(CLOCKS, np.round(1e9 * seconds / answered, 1).tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    figures = {
        f"{classes} classes at scale {scale}": milliseconds_per_megapixel(
            classes, scale, args.repeats
        )
        for classes in (2, 19)
        for scale in (1.0, 0.5)
    }
    text = json.dumps({"milliseconds_per_megapixel": figures}, indent=2)
    print(text)
    if args.json:
        args.json.write_text(text + "\n")


if __name__ == "__main__":
    main()
