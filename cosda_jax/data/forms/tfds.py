"""Reads Cityscapes as tensorflow-datasets prepares it, without TensorFlow or the network."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosda_jax.data.bad_files import BadFileError
from cosda_jax.data.forms.base import Found, Query
from cosda_jax.data.forms.label_pictures import picture_reader
from cosda_jax.data.listing.pairing import Listing, Sample
from cosda_jax.data.pictures.files import Stored
from cosda_jax.errors import CosdaError, some

_FEATURES = ("image_id", "image_left", "segmentation_label")


def find(query: Query) -> Found:
    """Open the prepared records of the query's split."""
    if query.stand_in:
        raise CosdaError("--source-images needs labels in folders, not in TFDS records.")
    records = _Records(query.place.root, query.place.split, labelled=query.coding is not None)
    reader = picture_reader(records, query.coding, query.name) if query.coding else None
    return Found(Listing(records, [], []), reader)


class _Records(Sequence[Sample]):
    def __init__(self, root: Path, split: str, *, labelled: bool) -> None:
        # Importing TFDS is slow, and few runs need it.
        import tensorflow_datasets as tfds

        self._folder, self._labelled = _prepared_folder(root), labelled
        split = "validation" if split == "val" else split
        try:
            # By directory: a builder found by name would look for a cloud bucket.
            builder = tfds.builder_from_directory(self._folder)
            if missing := [name for name in _FEATURES if name not in builder.info.features]:
                raise ValueError(f"it has no {some(missing)}")
            if split not in builder.info.splits:
                raise ValueError(f"its splits are {some(list(builder.info.splits))}, not {split}")
            if builder.info.file_format.value != "array_record":
                raise ValueError(f"its files are {builder.info.file_format.value}")
            self._records = builder.as_data_source(
                split, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES
            )
        except Exception as error:
            raise CosdaError(
                f"Cannot read the TFDS data in {self._folder}: {error}. Prepare "
                "cityscapes/semantic_segmentation with file_format='array_record' (docs/data.md)."
            ) from error
        self._parse = tfds.core.example_parser.ExampleParserNp(
            builder.info.features.get_serialized_info()
        ).parse_example

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        try:
            record = self._parse(self._records[index])
            frame, image, label = (_as_bytes(record[feature]) for feature in _FEATURES)
        except Exception as error:
            raise BadFileError(
                f"Record {index} of {self._folder} is damaged ({error}). Prepare the data again."
            ) from error
        # The folder layout's name, so that both can share pseudo-labels and predictions.
        name = f"{Path(frame.decode()).name}_leftImg8bit"
        where = f"{name} in {self._folder}"
        stored_label = Stored(f"The label of {where}", label) if self._labelled else None
        return Sample(name, Stored(where, image), stored_label)


def _as_bytes(value: Any) -> bytes:
    return value if isinstance(value, bytes) else value.item()


def _prepared_folder(root: Path) -> Path:
    for pattern in ("", "*/", "semantic_segmentation/*/", "cityscapes/semantic_segmentation/*/"):
        found = [path.parent for path in sorted(root.glob(f"{pattern}dataset_info.json"))]
        if len(found) > 1:
            raise CosdaError(f"{root} holds several TFDS data sets: {some(found)}. Name one.")
        if found:
            return found[0]
    raise CosdaError(
        f"{root} holds no prepared TFDS Cityscapes. docs/data.md shows how to make it."
    )
