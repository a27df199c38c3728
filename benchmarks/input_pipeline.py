"""Training batches per second beside DataLoader and Pillow, and with ten times the images."""

import itertools
import sys
import tempfile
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


def batches_from(gta5: Path) -> Batches:
    data = {"data.source": f"gta5:{gta5}", "data.target": f"cityscapes:{NATIVE / 'cityscapes'}"}
    settings = resolve(with_overrides(load_config("gta5_deeplab"), data))
    return make_batches(settings, open_inputs(settings))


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


def against_dataloader(workers: int, repeats: int) -> dict[str, Any]:
    batches = batches_from(NATIVE / "gta5")
    loader = torch.utils.data.DataLoader(
        Steps(batches), num_workers=workers, persistent_workers=True
    )
    for step, theirs in enumerate(loader):
        np.testing.assert_equal(batches.at(step)[:3], tuple(part.numpy() for part in theirs))
    contenders = {
        "jax": lambda: drain(batches.over(range(STEPS), workers)),
        "torch": lambda: drain(iter(loader)),
    }
    figures = harness.interleaved(contenders, repeats)
    rates = {
        f"{name}_batches_per_second": STEPS / figures[f"{name}_seconds"] for name in contenders
    }
    return rates | {"workers": workers}


def at_scale(count: int, workers: int) -> dict[str, Any]:
    """A GTA5 folder of `count` links to the same few files."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("images", "labels"):
            (Path(folder) / part).mkdir()
            originals = itertools.cycle(sorted((NATIVE / "gta5" / part).iterdir()))
            for index in range(count):
                (Path(folder) / part / f"{index:05d}.png").symlink_to(next(originals))
        tracemalloc.start()
        batches = batches_from(Path(folder))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        figures = harness.interleaved(
            {"jax": lambda: drain(batches.over(range(STEPS), workers))}, 1
        )
        sample = batches.source.dataset.samples[0]
    return {
        "images": count,
        "seconds_per_batch": figures["jax_seconds"] / STEPS,
        "held_bytes": held,
        "bytes_of_name_strings": count * sum(map(sys.getsizeof, sample)),
    }


def main() -> None:
    parser = harness.argument_parser(__doc__, repeats=3)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    figures = against_dataloader(args.workers, args.repeats)
    figures["scale"] = [at_scale(count, args.workers) for count in (2_500, 25_000)]
    harness.report(figures, args.json)


if __name__ == "__main__":
    main()
