"""Peak memory of `cosda adapt --config auto` as the sets grow.

The encoder has DINOv2 small's width and two blocks, so its tokens fill the pools as the real ones
do, but soon. Steps are few, since memory does not follow them.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.auto_time import cost_of_adapting
from cosda_jax.demo import scenes
from cosda_jax.models import networks
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.weights import store

_DISTINCT = 20


def write_set(folder: Path, count: int, *, is_source: bool) -> None:
    scenes.write_scenes(folder, _DISTINCT, (224, 224), dusk=not is_source, seed=0, labels=is_source)
    for path in list(folder.glob("*/*")):
        for copy in range(1, count // _DISTINCT):
            path.with_stem(f"{path.stem}-{copy}").hardlink_to(path)


def peak_mib(root: Path, count: int) -> float:
    spec = NetworkSpec("dinov2", "light", "meta", blocks=(2,), width=384)
    arrays = networks.initial_arrays(networks.Network(spec), 0)
    store.save(root / "init", store.Checkpoint.of_network(spec, arrays, trained_head=False))
    write_set(root / "source", count, is_source=True)
    write_set(root / "target", count, is_source=False)
    (root / "classes").write_text(scenes.classes_file_text())
    flags = [
        f"--{name}={root / name}" for name in ("init", "source", "target", "classes", "workdir")
    ]
    flags += ["--config=auto", "--config.steps=20", "--config.auto.look=matched"]
    return 1024 * cost_of_adapting(flags).peak_gib


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", nargs="+", type=int, default=[2500, 25000], help="of each set")
    for count in parser.parse_args().images:
        with tempfile.TemporaryDirectory() as root:
            print(f"{count} images: {peak_mib(Path(root), count):.0f} MiB", flush=True)


if __name__ == "__main__":
    main()
