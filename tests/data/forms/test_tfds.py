import json
import socket
import sys

import numpy as np
import pytest
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordWriter
from tensorflow_datasets.proto import tf_example_pb2

from cosda_jax.classes import CITYSCAPES
from cosda_jax.data.sets.dataset import read_example
from cosda_jax.data.sets.opening import open_dataset
from tests.helpers import noise, save_picture


@pytest.fixture
def prepared(tmp_path, monkeypatch):
    """Three frames in a folder, and in the files that TFDS's builder would write for them."""
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("reached for a network"))
    folder = tmp_path / "tfds/cityscapes/semantic_segmentation/1.0.0"
    folder.mkdir(parents=True)
    records = ArrayRecordWriter(
        str(folder / "cityscapes-validation.array_record-00000-of-00001"), "group_size:1"
    )
    for index in range(3):
        frame = f"ulm_00000{index}_000019"
        image = save_picture(
            tmp_path / f"leftImg8bit/val/ulm/{frame}_leftImg8bit.png", noise(8, 16, 3, seed=index)
        )
        label = save_picture(
            tmp_path / f"gtFine/val/ulm/{frame}_gtFine_labelIds.png",
            noise(8, 16, high=34, seed=index),
        )
        example = tf_example_pb2.Example()
        values = {
            "image_id": frame.encode(),
            "image_left": image.read_bytes(),
            "segmentation_label": label.read_bytes(),
        }
        for name, value in values.items():
            example.features.feature[name].bytes_list.value.append(value)
        records.write(example.SerializeToString())
    records.close()
    tfds.features.FeaturesDict(
        {
            "image_id": tfds.features.Text(),
            "image_left": tfds.features.Image(shape=(8, 16, 3), encoding_format="png"),
            "segmentation_label": tfds.features.Image(shape=(8, 16, 1), encoding_format="png"),
        }
    ).save_config(str(folder))
    info = {"name": "cityscapes", "configName": "semantic_segmentation", "version": "1.0.0"}
    info |= {
        "fileFormat": "array_record",
        "splits": [{"name": "validation", "shardLengths": ["3"]}],
    }
    (folder / "dataset_info.json").write_text(json.dumps(info))
    return tmp_path


def test_records_read_as_the_folder_does(prepared):
    records, folder = (
        open_dataset(data, CITYSCAPES, labels="required")
        for data in (f"tfds/val:{prepared / 'tfds'}", f"cityscapes/val:{prepared}")
    )
    assert len(records) == len(folder) == 3
    for index in range(3):
        for ours, expected in zip(
            read_example(records, index), read_example(folder, index), strict=True
        ):
            np.testing.assert_array_equal(ours, expected)
    assert "tensorflow" not in sys.modules


def test_a_target_set_carries_no_labels(prepared):
    dataset = open_dataset(f"tfds/validation:{prepared / 'tfds'}", CITYSCAPES, labels="unread")
    assert dataset.samples[0].label is None


def test_a_missing_split_is_named(cosda, prepared):
    cosda("inspect", f"tfds/train:{prepared / 'tfds'}").failed_with(
        "splits are validation, not train"
    )
