"""The formats of `cosda predict`. A new one is a `Writer` in a file of its own, and a row here.

Writers are given by name, so that `cosda --help` can read this table without importing them.
"""

from typing import NamedTuple


class Format(NamedTuple):
    writer: str  # as MODULE:CLASS
    summary: str  # for --help


_PACKAGE = "cosda_jax.outputs"
FORMATS = {
    "overlay": Format(f"{_PACKAGE}.rasters:Overlay", "the image, tinted by class"),
    "color": Format(f"{_PACKAGE}.rasters:Color", "the classes' colours"),
    "train-ids": Format(f"{_PACKAGE}.rasters:TrainIds", "class indices"),
    "label-ids": Format(f"{_PACKAGE}.rasters:LabelIds", "Cityscapes' label ids"),
    "values": Format(f"{_PACKAGE}.rasters:Values", "the values of the classes file"),
    "probabilities": Format(f"{_PACKAGE}.rasters:Probabilities", "a band for each class"),
    "confidence": Format(f"{_PACKAGE}.rasters:Confidence", "the highest probability"),
    "labelme": Format(f"{_PACKAGE}.labelme:LabelMe", "polygons to edit"),
    "coco": Format(f"{_PACKAGE}.coco:Coco", "one file of masks to edit"),
}
