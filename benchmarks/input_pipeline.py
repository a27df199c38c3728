"""The CPU time and the rate of batches of full-size frames, beside DataLoader and Pillow."""

import itertools
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import harness
from benchmarks.reference.loading import Pairs
from cosda_jax.config import load_config, resolve, with_overrides
from cosda_jax.data.feeding.batches import Batches
from cosda_jax.run.inputs import make_batches, open_inputs

STEPS = 30
NATIVE = harness.SHARED.resolve() / "data/native"


def linked_batches(folder: Path, count: int) -> tuple[Batches, int]:
    """Returns batches from `count` links to a few frames of each set, and the bytes they hold."""
    cityscapes = NATIVE / "cityscapes/leftImg8bit/train"
    parts = {"gta5/images": NATIVE / "gta5/images", "gta5/labels": NATIVE / "gta5/labels"}
    for part, own in (parts | {"target": cityscapes}).items():
        (folder / part).mkdir(parents=True)
        originals = itertools.cycle(sorted(own.rglob("*.png")))
        for index in range(count):
            (folder / part / f"{index:05d}.png").symlink_to(next(originals))
    data = {"data.source": f"gta5:{folder / 'gta5'}", "data.target": str(folder / "target")}
    settings = resolve(with_overrides(load_config("gta5_deeplab"), data))
    tracemalloc.start()
    batches = make_batches(settings, open_inputs(settings))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return batches, held


class Steps(torch.utils.data.Dataset):
    """The same files in the same order as ours."""

    def __init__(self, batches: Any) -> None:
        self.streams = batches.source, batches.target

    def __len__(self) -> int:
        return STEPS

    def __getitem__(self, step: int) -> list[np.ndarray]:
        drawn = ((s.dataset.samples[s.sampler(step)[0]], s.size) for s in self.streams)
        pairs = (Pairs([(own.image, own.label)], size, True)[0] for own, size in drawn)
        return list(itertools.chain(*pairs))


def drain(batches: Iterator[Any]) -> None:
    for _ in batches:
        pass


def cpu_seconds(batches: Iterator[Any]) -> float:
    """Returns the CPU time of a batch, in all of this process's threads."""
    start = time.process_time()
    drain(batches)
    return (time.process_time() - start) / STEPS


def against_dataloader(batches: Batches, workers: int, repeats: int) -> dict[str, Any]:
    steps = Steps(batches)
    for ours, theirs in zip(batches.at(0)[:3], steps[0], strict=True):
        assert np.abs(np.int16(ours[0]) - theirs).mean() < 0.25  # the same, but for rounding
    figures = {
        "workers": workers,
        "jax_cpu_seconds": min(cpu_seconds(batches.over(range(STEPS), workers)) for _ in range(3)),
        "torch_cpu_seconds": min(cpu_seconds(steps[n] for n in range(STEPS)) for _ in range(3)),
    }
    loader = torch.utils.data.DataLoader(steps, num_workers=workers, persistent_workers=True)
    contenders = {
        "jax": lambda: drain(batches.over(range(STEPS), workers)),
        "torch": lambda: drain(iter(loader)),
    }
    times = harness.interleaved(contenders, repeats)
    return figures | {f"{n}_batches_per_second": STEPS / times[f"{n}_seconds"] for n in contenders}


def main() -> None:
    parser = harness.argument_parser(__doc__, repeats=3)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--images", type=int, default=2500, help="in each set")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        batches, held = linked_batches(Path(folder), args.images)
        figures = against_dataloader(batches, args.workers, args.repeats) | {"held_bytes": held}
    harness.report(figures, args.json)


if __name__ == "__main__":
    main()
