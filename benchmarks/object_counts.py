"""How well `predict --measure` counts objects, with and without --split-touching.

The shared labels hold classes and no instances, so their clumps count as one too, and totals say
little. Each predicted region is therefore also held against the labelled regions that lie mostly
in it, and touching objects are simulated by pushing two labelled regions together.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).parents[1]))

import cosda_jax
from cosda_jax.class_files import read_classes
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from cosda_jax.outputs import objects
from cosda_jax.outputs.objects import split_objects

OVERLAPS, MOST_PAIRS = (0.02, 0.1, 0.2), 200


def counts(labels: np.ndarray, index: int) -> tuple[int, int]:
    return objects.numbered(labels == index)[1], split_objects(labels, index, 0)[1]


def by_region(label: np.ndarray, prediction: np.ndarray, index: int) -> np.ndarray:
    """Counts the labelled regions mostly inside each predicted one, and its parts: [N, 2]."""
    (true, many), (whole, count) = (objects.numbered(own == index) for own in (label, prediction))
    shared = np.zeros((many + 1, count + 1), int)
    np.add.at(shared, (true, whole), 1)
    held = (shared[1:] > shared[1:].sum(1, keepdims=True) / 2).sum(0)
    pairs = np.unique([whole.ravel(), split_objects(prediction, index, 0)[0].ravel()], axis=1)
    return np.column_stack([held, np.bincount(pairs[0], minlength=count + 1)])[1:]


def pushed_together(one: np.ndarray, other: np.ndarray, overlap: float) -> np.ndarray:
    """Slides `other` into `one` from the right, until they share so much of the smaller."""
    height, width = max(len(one), len(other)), one.shape[1] + other.shape[1]
    left, right = np.zeros((2, height, width), bool)
    left[(height - len(one)) // 2 :][: len(one), : one.shape[1]] = one
    right[(height - len(other)) // 2 :][: len(other), one.shape[1] :] = other
    while (left & right).sum() < overlap * min(one.sum(), other.sum()) and not right[:, 0].any():
        right = np.roll(right, -1, 1)
    return (left | right).astype(np.uint8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pair", type=Path, help="a folder with classes.txt and val")
    parser.add_argument("--checkpoint", help="also count this model's predictions")
    parser.add_argument("--min-area", type=int, default=30)
    args = parser.parse_args()
    classes = read_classes(str(args.pair / "classes.txt"))
    dataset = open_dataset(str(args.pair / "val"), classes, labels="required")
    labels = [np.asarray(read_example(dataset, index).label) for index in range(len(dataset))]
    maps = {"labels": labels}
    if args.checkpoint:
        paths = [dataset.samples[index].image for index in range(len(dataset))]
        maps["predictions"] = cosda_jax.load(args.checkpoint).predict(paths)
    maps = {
        kind: [objects.without_specks(own, args.min_area, 0) for own in each]
        for kind, each in maps.items()
    }
    for index, name in list(enumerate(classes.names))[1:]:
        found = {kind: np.array([counts(x, index) for x in own]) for kind, own in maps.items()}
        for kind, own in found.items():
            errors = np.abs(own - found["labels"]).mean(0).round(2)
            print(f"{name}, {kind}: whole and split {own.sum(0)}, errors for an image {errors}")
        if args.checkpoint:
            each = zip(maps["labels"], maps["predictions"], strict=True)
            held, parts = np.vstack([by_region(*own, index) for own in each]).T
            print(f"  predicted regions that hold no labelled one: {(held == 0).sum()}")
            for words, chosen in {"one": held == 1, "several": held > 1}.items():
                right = (parts == held)[chosen].sum()
                print(f"  of {chosen.sum()} that hold {words}, splitting counts {right} rightly")
        regions = (objects.objects_in(objects.numbered(own == index)[0]) for own in maps["labels"])
        shapes = [ndimage.binary_fill_holes(mask) for own in regions for mask, _, _ in own]
        shapes = sorted(shapes[:: -(-len(shapes) // (2 * MOST_PAIRS))], key=np.count_nonzero)
        for overlap in OVERLAPS:
            pairs = zip(shapes[::2], shapes[1::2], strict=False)
            right = np.mean([counts(pushed_together(*own, overlap), 1)[1] == 2 for own in pairs])
            print(f"  pairs that overlap by {overlap:.0%} count as two: {right:.0%}")


if __name__ == "__main__":
    main()
