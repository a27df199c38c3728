"""How the CPU time of `cosda predict` grows with the number of files, with a very small network."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1]))

from cosda_jax.classes import Classes
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.outputs.measurements import Tables
from cosda_jax.outputs.predict import write_predictions

SIDE, FOLDERS = 32, 4


def milliseconds_per_file(segmenter: Segmenter, count: int, root: Path) -> list[float]:
    """Times a first command, and the same again, which finds everything done."""
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (count, 4, 4, 3))):
        (folder := root / f"images/day{index % FOLDERS}").mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(pixels.astype(np.uint8)).resize((SIDE, SIDE))
        image.save(folder / f"{index // FOLDERS}.jpg")
    tables, readings = Tables(root / "sizes.csv", root / "objects.csv"), [time.process_time()]
    for _ in range(2):
        arguments = [root / "images"], root / "out", "train-ids", BadFiles(False), False
        write_predictions(segmenter, *arguments, pixel_size="1um", tables=tables)
        readings.append(time.process_time())
    return (1000 * np.diff(readings) / count).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=int, nargs="*", default=[500, 2000, 8000])
    classes = Classes(("background", "cell"))
    spec = NetworkSpec("resnet", "aspp", "caffe", classes, (SIDE, SIDE), (1,) * 4, 2)
    segmenter = Segmenter(spec, networks.initial_arrays(networks.Network(spec), 0))
    for turn, count in enumerate([100, *parser.parse_args().counts]):
        with tempfile.TemporaryDirectory() as root:
            first, again = milliseconds_per_file(segmenter, count, Path(root))
        if turn:  # the first turn compiles
            print(f"{count} files: {first:.2f} ms each, and {again:.2f} ms to go on")


if __name__ == "__main__":
    main()
