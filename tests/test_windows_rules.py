"""Windows, simulated by the ways in which Python's documentation says that it differs."""

import errno
import fcntl
import ntpath
import os
import platform
import signal
import stat
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest

from cosda_jax import files
from cosda_jax.data.forms import catalogues, label_files
from cosda_jax.data.listing import folders, layouts, names, owners, splits
from cosda_jax.data.selection.query import Query
from cosda_jax.errors import CosdaError
from cosda_jax.kernels import allocator
from cosda_jax.run import interrupts
from cosda_jax.weights import arrays, store
from tests.helpers import ROOT, assert_same_state, train_arguments

STORED_RUN = ROOT / "tests/fixtures/format3/run"


def failure(code):
    return OSError(code, os.strerror(code))


def is_in_use(path):
    held = (os.path.realpath(f"/proc/self/fd/{number}") for number in os.listdir("/proc/self/fd"))
    return any(Path(file).is_relative_to(path) for file in held)


@pytest.fixture
def synced(monkeypatch):
    """Puts Windows's rules for files and signals in force. Gives the inodes that were synced."""
    real, inodes = SimpleNamespace(**vars(os)), set()

    def open_(path, flags, *rest, **options):
        if os.path.isdir(path) and "dir_fd" not in options:  # as shutil does only on POSIX
            raise failure(errno.EACCES)
        return real.open(path, flags, *rest, **options)

    def fsync(descriptor):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise failure(errno.EBADF)
        inodes.add(os.fstat(descriptor).st_ino)

    def replace(source, target):
        if os.path.isdir(target) or is_in_use(source) or is_in_use(target):
            raise failure(errno.EACCES)
        real.replace(source, target)

    def rename(source, target):
        if os.path.exists(target):
            raise failure(errno.EEXIST)
        replace(source, target)

    for name, fake in {"open": open_, "fsync": fsync, "replace": replace, "rename": rename}.items():
        monkeypatch.setattr(os, name, fake)
    monkeypatch.setattr(Path, "is_mount", None)  # before Python 3.12
    monkeypatch.delattr(signal, "SIGHUP")
    return inodes


@pytest.fixture
def backslashes(monkeypatch):
    for module in (catalogues, label_files, folders, layouts, names, owners, splits):
        monkeypatch.setattr(module, "os", SimpleNamespace(path=ntpath, sep="\\"))
        monkeypatch.setattr(module, "Path", PureWindowsPath, raising=False)
    return layouts.Place(PureWindowsPath(r"C:\set"), "", layouts.INFORMAL, "folder")


def test_a_file_is_synced_and_replaced(synced, tmp_path):
    for text in ("old", "new"):
        synced.clear()
        files.write_text(tmp_path / "file", text)
        assert (tmp_path / "file").read_text() == text
        assert synced == {(tmp_path / "file").stat().st_ino}


def test_a_checkpoint_takes_the_place_of_an_empty_folder(synced, tmp_path):
    checkpoint = store.read_network(STORED_RUN)
    files.require_vacant(tmp_path)
    store.save(tmp_path, checkpoint)
    np.testing.assert_equal(store.read(tmp_path).arrays, checkpoint.arrays)
    assert synced >= {path.stat().st_ino for path in tmp_path.rglob("*") if path.is_file()}


def test_a_folder_with_files_is_never_replaced(tmp_path):
    (tmp_path / "mine").write_text("kept")
    with pytest.raises(CosdaError, match="Could not write"), files.all_or_nothing(tmp_path) as new:
        new.mkdir()
    assert (tmp_path / "mine").read_text() == "kept"


@pytest.mark.parametrize(("code", "is_told"), [(errno.EINVAL, False), (errno.EIO, True)])
def test_a_folder_need_not_be_synced_but_a_failing_disk_is_told(
    tmp_path, monkeypatch, code, is_told
):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise failure(code)

    monkeypatch.setattr(os, "fsync", fsync)
    if is_told:
        with pytest.raises(CosdaError, match="Input/output error"):
            files.write_text(tmp_path / "file", "text")
    else:
        files.write_text(tmp_path / "file", "text")
        assert (tmp_path / "file").read_text() == "text"


def test_ctrl_break_is_put_off_where_there_is_no_hang_up(synced, monkeypatch):
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGWINCH, raising=False)  # a harmless one
    before = signal.getsignal(signal.SIGBREAK)
    with interrupts.StopRequest() as request:
        signal.raise_signal(signal.SIGBREAK)
    assert request.signal_number == signal.SIGBREAK
    assert signal.getsignal(signal.SIGBREAK) == before


@pytest.mark.parametrize(("libc", "calls"), [("", 0), ("glibc", 3)])
def test_only_glibcs_allocator_is_tuned(monkeypatch, libc, calls):
    made = []
    library = SimpleNamespace(mallopt=lambda *arguments: made.append(arguments))
    monkeypatch.setattr(allocator, "ctypes", SimpleNamespace(CDLL=lambda _: library))
    monkeypatch.setattr(platform, "libc_ver", lambda: (libc, ""))
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    allocator.keep_freed_memory()
    assert len(made) == calls


def test_tensorstores_codes_are_read_as_windows_numbers_them(monkeypatch):
    errors = {5: PermissionError(errno.EACCES, "Access is denied")}
    monkeypatch.setattr(arrays, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(arrays, "ctypes", SimpleNamespace(WinError=errors.get))
    assert arrays.system_error(ValueError("Failed [os_error_code='5']")) is errors[5]


@pytest.mark.slow
def test_a_run_trains_resumes_and_exports(synced, cosda, streets, finished_run, tmp_path):
    run = tmp_path / "run"
    cosda(*train_arguments(streets, run, "--config.steps=6")).succeeded()
    (store.step_folder(run, 6) / "checkpoint.json").write_text("{")
    assert "from step 3" in cosda(*train_arguments(streets, run)).succeeded().err
    assert_same_state(run, finished_run)
    for name in ("model.onnx", "model.safetensors"):
        cosda("export", "--checkpoint", run, "--out", tmp_path / name).succeeded()
    cosda("predict", "--checkpoint", run, streets / "target", "--out", tmp_path / "out").succeeded()
    assert len(list((tmp_path / "out").glob("*.png"))) == 5


def test_labels_are_not_taken_for_loose_images(backslashes, monkeypatch):
    pictures = [r"C:\set\a.png", r"C:\set\labels\a.png"]
    inner = {backslashes.root: [backslashes.root / "labels"]}
    monkeypatch.setattr(folders, "subfolders", lambda folder: inner.get(folder, []))
    monkeypatch.setattr(folders, "pictures_in", lambda _: pictures)
    assert layouts._loose_images(backslashes) == [r"C:\set\a.png"]


def test_a_catalogue_finds_its_images(backslashes):
    pictures = [r"C:\set\day\a.png", r"C:\set\night\a.png", r"C:\set\b.png"]
    listed = ["day/a.png", r"night\a.png", "b.png"]
    entries = [catalogues.Entry(name, None, set()) for name in listed]
    query = Query("set", backslashes, None, pictures, image_folders=(Path("absent"),))
    images, found = catalogues._listed(query, {r"C:\set\coco.json": entries})
    assert [found[path][0][1].name for path in pictures] == listed
    assert [sample.name for sample in images.samples] == ["b", "day/a", "night/a"]
    assert not images.problems + images.notes


def test_masks_in_an_images_own_folder_are_found(backslashes):
    image, *masks = (rf"C:\set\a\{name}.png" for name in (r"images\a", r"masks\1", r"masks\2"))
    found = {"photos": [image], "label_files": masks}
    query = SimpleNamespace(owners=owners.Owners(["a"]), **found)
    assert label_files._parts_by_image(query) == {"a": masks}
