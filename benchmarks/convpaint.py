"""Scores Convpaint on the strokes that `review_from_nothing.py --strokes` simulated.

It runs in an environment of its own; benchmarks/README.md has the commands. Each pair is tried with
several settings, and the one that scores best on the validation images counts.
"""

import argparse
import functools
import json
import os
import sys
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import torch
import transformers
from PIL import Image

_DATA = Path(os.environ.get("COSDA_SHARED", "../shared")) / "data" / "pairs"
SETTINGS: dict[str, dict[str, object]] = {
    "DINOv2": {"fe_name": "dinov2_small-reg"},
    "DINOv2, enlarged": {"fe_name": "dinov2_small-reg", "image_downsample": -2},
    "DINOv2 and colours": {"fe_name": "combo_dino_gauss"},
    "colours": {"fe_name": "gaussian_features"},
}


class Dinov2(torch.nn.Module):
    """The weights that we use, in place of Convpaint's own download. It encodes an image once."""

    def __init__(self) -> None:
        super().__init__()
        self.network = transformers.AutoModel.from_pretrained("facebook/dinov2-small").eval()
        self._seen: dict[int, torch.Tensor] = {}

    def forward_features(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        if (key := hash(images.numpy().tobytes())) not in self._seen:
            self._seen[key] = self.network(images).last_hidden_state[:, 1:]
        return {"x_norm_patchtokens": self._seen[key]}


@functools.cache
def convpaint() -> Any:
    """Imports its model, without the window and the networks that are not tried."""
    encoder = Dinov2()  # first, since transformers looks for timm
    for name in ("napari_convpaint.convpaint_widget", "napari_convpaint.jafar.layers", "timm"):
        sys.modules[name] = MagicMock()
    from napari_convpaint import ConvpaintModel, feature_extractor
    from napari_convpaint.feature_extractors import Dinov2Features

    Dinov2Features.create_model = staticmethod(lambda _: encoder)
    slowly = feature_extractor.rescale_features

    def rescale_features(feature_img: np.ndarray, target_shape: tuple, order: int) -> np.ndarray:
        """Gives the same values, many times faster where they are only repeated."""
        (down, across), rest = np.divmod(target_shape[2:], feature_img.shape[2:])
        if order or rest.any():
            return slowly(feature_img, target_shape, order)
        return feature_img.repeat(across, 3).repeat(down, 2)

    feature_extractor.rescale_features = rescale_features
    return ConvpaintModel


def read(path: Path) -> np.ndarray:
    return np.moveaxis(np.array(Image.open(path).convert("RGB")), 2, 0)


def foreground_iou(pair: str, masks: dict[str, np.ndarray], val: Path, setting: str) -> float:
    model = convpaint()(channel_mode="rgb", **SETTINGS[setting])
    model.train([read(_DATA / pair / "target/images" / n) for n in masks], list(masks.values()))
    classes = len((_DATA / pair / "classes.txt").read_text().splitlines())
    counts = np.zeros((classes, classes), int)
    for path in sorted(val.glob("images/*")):
        label = np.array(Image.open(next(val.glob(f"labels/{path.stem}.*"))))
        said = model.segment(read(path)) - 1
        np.add.at(counts, (label[label < classes], said[label < classes]), 1)
    iou = counts.diagonal() / (counts.sum(0) + counts.sum(1) - counts.diagonal())
    return float(100 * iou[1:].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/review_from_nothing"))
    workdir, rows = parser.parse_args().workdir, dict[str, list[list[float]]]()
    for masks in sorted(workdir.glob("*-strokes*.npz")):
        pair, seed, kind = masks.stem.split("-")
        if not (path := masks.with_suffix(".convpaint")).exists():
            given = pair, dict(np.load(masks)), workdir / pair / kind.replace("strokes", "val")
            path.write_text(json.dumps(found := [foreground_iou(*given, own) for own in SETTINGS]))
            print(f"{pair}, seed {seed}: {np.round(found, 1)}", file=sys.stderr)
        ours = json.loads(masks.with_suffix(".json").read_text())["strokes"]
        rows.setdefault(pair, []).append([ours, *json.loads(path.read_text())])
    means = {pair: np.mean(own, 0) for pair, own in rows.items()}
    print(f"| Pair | Ours | {' | '.join(SETTINGS)} |")
    for pair, own in means.items():
        print(f"| {pair} | {' | '.join(f'{value:.1f}' for value in own)} |")
    print(f"Mean lead over the best: {np.mean([x[0] - x[1:].max() for x in means.values()]):.1f}")


if __name__ == "__main__":
    main()
