"""Our reader against torch's, on good, odd, damaged and hostile files."""

import argparse
import collections
import io
import os
import pickle
import struct
import tarfile
import zipfile

import numpy as np
import pytest
import safetensors.torch
import torch

from cosda_jax import CosdaError, read_torch_checkpoint
from tests.helpers import launch, outcome

BASE = torch.arange(24.0).reshape(2, 3, 4) / 7
TENSORS = collections.OrderedDict(
    {
        "module.a.weight": BASE,
        "transposed": BASE.permute(2, 0, 1),
        "sliced": BASE[1, ::2, 1:],
        "expanded": BASE[0, 0].expand(3, 4),
        "parameter": torch.nn.Parameter(BASE + 1),
        "scalar": torch.tensor(3),
        "empty": torch.zeros(0, 2),
    }
    | {
        str(kind): BASE.to(kind)
        for kind in (torch.half, torch.bfloat16, torch.double, torch.uint8, torch.bool)
    }
)


def save(value, path, container):
    if container == "safetensors":
        copies = {name: tensor.detach().contiguous().clone() for name, tensor in value.items()}
        safetensors.torch.save_file(copies, path)
    elif container == "tar":
        path.write_bytes(oldest_form())
    else:
        torch.save(value, path, _use_new_zipfile_serialization=container == "zip")
    return path


def oldest_form():
    """A tar with a storage, a view of that storage, and a strided tensor on each."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, value):
            return {"first": "10", "second": "11"}.get(value) if isinstance(value, str) else None

    def dumps(*values):
        return b"".join(pickle.dumps(value, 2) for value in values)

    def tensor(key, storage, *numbers):
        return dumps((key, storage, torch.FloatTensor)) + struct.pack("<ii5q", 2, 0, *numbers)

    Pickler(index := io.BytesIO(), 2).dump(
        collections.OrderedDict({"a.weight": "first", "b": "second"})
    )
    storage = (
        dumps(1, (1, "cpu", torch.FloatStorage)) + struct.pack("<q", 24) + BASE.numpy().tobytes()
    )
    members = {
        "sys_info": dumps({"little_endian": True}),
        "pickle": index.getvalue(),
        "tensors": dumps(2) + tensor(10, 1, 4, 3, 1, 4, 2) + tensor(11, 2, 2, 2, 2, 1, 1),
        "storages": storage + dumps([(2, 1, 8, 10)]),
    }
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return data.getvalue()


def assert_reads_as(path, expected):
    arrays = read_torch_checkpoint(path)
    assert arrays.keys() == expected.keys()
    for name, tensor in expected.items():
        assert f"torch.{arrays[name].dtype.name}" == str(tensor.dtype)
        np.testing.assert_array_equal(
            np.float64(arrays[name]), tensor.detach().double().numpy(), strict=True
        )


@pytest.mark.parametrize("name", ["legacy.pth", "nested.pth.tar", "zip.pth"])
def test_real_files(shared, name):
    loaded = torch.load(shared / "data/torch" / name, map_location="cpu")
    assert_reads_as(shared / "data/torch" / name, loaded.get("state_dict", loaded))


@pytest.mark.parametrize("container", ["zip", "legacy", "safetensors"])
def test_types_and_views(tmp_path, container):
    assert_reads_as(save(TENSORS, tmp_path / "file", container), TENSORS)


def test_oldest_tar_form(tmp_path):
    path = save(None, tmp_path / "file", "tar")
    flat = BASE.flatten()
    assert_reads_as(path, {"a.weight": flat[2:14].view(3, 4).T, "b": flat[9:13].view(2, 2)})
    assert_reads_as(path, torch.load(path, weights_only=False))


@pytest.mark.parametrize("container", ["zip", "legacy"])
@pytest.mark.parametrize("key", ["state_dict", "model", "unheard_of"])
def test_training_checkpoints(tmp_path, container, key):
    layer = torch.nn.Sequential(torch.nn.Linear(2, 2))
    optimizer = torch.optim.Adam(layer.parameters())
    layer(torch.ones(2)).sum().backward()
    optimizer.step()
    everything = {
        "epoch": 3,
        "loss": torch.tensor(0.5),
        "best": np.float64(0.4),
        "history": np.arange(3),
        "args": argparse.Namespace(rate=0.1, path=tmp_path, device=torch.device("cpu"), tags={1}),
        "counts": collections.defaultdict(list, a=[1]),
        "optimizer": optimizer.state_dict(),
        key: layer.state_dict(),
    }
    assert_reads_as(save(everything, tmp_path / "file", container), layer.state_dict())


@pytest.mark.parametrize("container", ["zip", "legacy"])
def test_a_pickle_never_runs_code(tmp_path, container):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    assert_reads_as(save({"x": Payload(), "w": BASE}, tmp_path / "a", container), {"w": BASE})
    with pytest.raises(CosdaError, match=r"never run \(posix\.mkdir"):
        read_torch_checkpoint(save(Payload(), tmp_path / "b", container))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("value", "phrase"),
    [
        (torch.nn.Linear(2, 2), r"Save model\.state_dict\(\)"),
        (
            {"student": {"a.w": BASE}, "teacher": {"a.w": BASE}},
            r"several sets of weights \(student, teacher",
        ),
        ({"w": torch.zeros(1).expand(2**20, 2**20)}, "limits of 1 GiB a tensor"),
        ({str(i): torch.zeros(1).expand(2**27) for i in range(9)}, "4 GiB in all"),
    ],
    ids=["whole model", "two models", "huge tensor", "huge total"],
)
def test_files_that_hold_something_else(tmp_path, value, phrase):
    with pytest.raises(CosdaError, match=phrase):
        read_torch_checkpoint(save(value, tmp_path / "file", "zip"))


@pytest.mark.parametrize(
    ("data", "phrase"),
    [
        (b"\n<!DOCTYPE html><title>Quota exceeded</title>", "HTML page"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0", "Git LFS pointer"),
        (b"", "empty"),
        (pickle.dumps({"a": 1}), "not torch's"),
        (b"hello", "not a torch or safetensors file"),
    ],
)
def test_files_that_are_not_weights(cosda, tmp_path, data, phrase):
    (tmp_path / "w.pth").write_bytes(data)
    cosda("convert", tmp_path / "w.pth", "--out", tmp_path / "out").failed_with("w.pth", phrase)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("container", ["zip", "legacy", "safetensors", "tar"])
def test_cut_off_downloads(tmp_path, container):
    path = save(TENSORS, tmp_path / "file", container)
    data = path.read_bytes().rstrip(b"\0") if container == "tar" else path.read_bytes()
    for length in range(300, len(data), 41):
        path.write_bytes(data[:length])
        with pytest.raises(CosdaError, match="cut off"):
            read_torch_checkpoint(path)


@pytest.mark.parametrize("container", ["zip", "zip index", "legacy", "safetensors", "tar"])
def test_fuzz_gives_arrays_or_a_clear_error(tmp_path, container):
    path = save(TENSORS, tmp_path / "file", container.split()[0])
    members = {}
    if container == "zip index":  # mutated inside the archive, so that checksums do not hide it
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
    original = members.get("file/data.pkl") or path.read_bytes().rstrip(b"\0")
    rng, refused = np.random.default_rng(0), 0
    for _ in range(400):
        data = bytearray(original)
        for start in rng.integers(0, len(data), rng.integers(1, 4)):
            data[start : start + rng.choice([1, 1, 1, 0, 4])] = rng.bytes(rng.choice([1, 1, 1, 4]))
        path.write_bytes(data)
        if members:
            with zipfile.ZipFile(path, "w") as archive:
                for name, content in (members | {"file/data.pkl": data}).items():
                    archive.writestr(name, content)
        try:
            assert all(isinstance(a, np.ndarray) for a in read_torch_checkpoint(path).values())
        except CosdaError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > 100


def test_a_huge_claim_is_refused_under_a_memory_cap_and_without_torch(tmp_path):
    path = save({"w": torch.zeros(1).expand(2**31)}, tmp_path / "file", "zip")
    prelude = "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)"
    process = launch(
        ["convert", path, "--out", tmp_path / "out"], f"{prelude}; sys.modules['torch'] = None"
    )
    outcome(process).failed_with("limits of 1 GiB")
