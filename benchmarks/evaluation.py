"""Evaluation from files to a confusion matrix, per image, beside PyTorch and NumPy."""

import functools
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import harness
from benchmarks.reference.loading import Pairs
from benchmarks.reference.networks import load_network
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.evaluation.evaluate import evaluate_network
from cosda_jax.evaluation.segmenter import Segmenter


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


def main() -> None:
    parser = harness.argument_parser(__doc__, repeats=3, config=True)
    parser.add_argument("--data", default=f"cityscapes/val:{harness.SHARED}/data/native/cityscapes")
    args = parser.parse_args()
    _, spec, arrays, tensors = harness.experiment(args)
    dataset = open_dataset(args.data, spec.classes, labels="required")
    segmenter, results = Segmenter(spec, arrays), {}
    # Starting worker processes would cost PyTorch more than they save on a few images.
    workers = 4 if len(dataset) > 16 else 0
    loader = torch.utils.data.DataLoader(Pairs(dataset, spec.input_size), num_workers=workers)

    def ours() -> None:
        results["jax"] = evaluate_network(segmenter, dataset, BadFiles(skip=False)).confusion

    def theirs(network: Any, layout: Any) -> None:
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
    harness.report({"config": args.config, **figures}, args.json)


if __name__ == "__main__":
    main()
