"""Evaluation from files to a confusion matrix, per image, beside PyTorch and NumPy."""

import argparse
import functools
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import harness
from benchmarks.reference.loading import Pairs
from benchmarks.reference.networks import load_network
from cosda_jax.classes import LABEL_IDS
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.demo import scenes
from cosda_jax.inference.segmenter import Segmenter
from cosda_jax.scoring.evaluate import evaluate_network


def generated_set(root: Path, count: int) -> str:
    """Scenes of Cityscapes' size, in its layout and with its label ids."""
    scenes.write_scenes(root / "scenes", count, (2048, 1024), dusk=False, seed=0)
    images, labels = (root / "set" / part / "val/town" for part in ("leftImg8bit", "gtFine"))
    for folder in (images, labels):
        folder.mkdir(parents=True)
    for image in sorted((root / "scenes/images").iterdir()):
        name, label = f"town_000000_00{image.stem}", Image.open(root / "scenes/labels" / image.name)
        image.rename(images / f"{name}_leftImg8bit.png")
        ids = np.array(LABEL_IDS, np.uint8)[np.asarray(label)]
        Image.fromarray(ids).save(labels / f"{name}_gtFine_labelIds.png")
    return f"cityscapes/val:{root / 'set'}"


@torch.inference_mode()
def torch_confusion(network: Any, loader: Any, layout: Any, classes: int) -> np.ndarray:
    confusion = np.zeros(classes**2, np.int64)
    for image, label in loader:
        image = image.to(harness.TORCH_DEVICE).permute(0, 3, 1, 2).float()
        scores = network(image.contiguous(memory_format=layout), upsample=False)[1]
        logits = torch.nn.functional.interpolate(
            scores, label.shape[1:], mode="bilinear", align_corners=True
        )
        prediction, truth = logits.max(1).indices.cpu().numpy(), label.numpy()
        labelled = truth != 255
        cells = classes * truth[labelled].astype(np.int64) + prediction[labelled]
        confusion += np.bincount(cells, minlength=classes**2)
    return confusion.reshape(classes, classes)


def measure(args: argparse.Namespace, data: str) -> dict[str, Any]:
    settings, spec, arrays, tensors = harness.experiment(args)
    dataset = open_dataset(data, spec.classes, labels="required")
    segmenter, results = Segmenter(spec, arrays, dtype=settings.model.dtype), {}
    # Starting worker processes would cost PyTorch more than they save on a few images.
    workers = 4 if len(dataset) > 16 else 0
    loader = torch.utils.data.DataLoader(Pairs(dataset, spec.input_size), num_workers=workers)

    def ours() -> None:
        results["jax"] = evaluate_network(segmenter, dataset, BadFiles(skip=False)).confusion

    def theirs(network: Any, layout: Any) -> None:
        with torch.autocast(harness.TORCH_DEVICE, torch.bfloat16, segmenter.dtype == "bfloat16"):
            results["torch"] = torch_confusion(network, loader, layout, len(spec.classes))

    contenders: dict[str, Any] = {"jax": ours}
    for name, layout in harness.LAYOUTS.items():
        network = load_network(spec, tensors).to(harness.TORCH_DEVICE, memory_format=layout).eval()
        contenders[f"torch_{name}"] = functools.partial(theirs, network, layout)
    figures = harness.interleaved(contenders, args.repeats)
    for name in ("jax", "torch"):
        figures[f"{name}_seconds_per_image"] = figures[f"{name}_seconds"] / len(dataset)
    figures["pixels_counted_differently"] = int(
        np.abs(results["jax"][:, :-1] - results["torch"]).sum() // 2
    )
    return figures


def main() -> None:
    parser = harness.argument_parser(__doc__, repeats=3, config=True)
    parser.add_argument("--data", default=f"cityscapes/val:{harness.SHARED}/data/native/cityscapes")
    parser.add_argument("--generate", type=int, metavar="N", help="so many scenes, for --data")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        data = generated_set(Path(folder), args.generate) if args.generate else args.data
        harness.report({"config": args.config, **measure(args, data)}, args.json)


if __name__ == "__main__":
    main()
