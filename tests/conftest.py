import gc
import os
import shutil
from importlib.metadata import version
from pathlib import Path

# Set before JAX loads, and inherited by subprocesses, which then share compilations.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# Tests spend their time compiling. This spares LLVM's passes, and leaves XLA's own as they are.
# The older code generator takes a third of the time; jaxlib 0.12 aborts on its flag.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + (" --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""),
)
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import hypothesis
import pytest
import safetensors.numpy

from cosda_jax.cli import main
from cosda_jax.demo import scenes
from cosda_jax.models.spec import NetworkSpec
from tests.helpers import Result, auto_arguments, random_arrays, torch_named, train_arguments

gc.set_threshold(100_000)  # at the default, collecting takes a tenth of a compiling test

hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    path = Path(os.environ.get("COSDA_SHARED", "../shared")).resolve()
    if not (path / "oracle").is_dir():
        pytest.skip(f"{path} has no oracles or real data; set COSDA_SHARED")
    return path


@pytest.fixture
def cosda(capsys):
    """Run a command in this process."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Result(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def streets(tmp_path_factory):
    root = tmp_path_factory.mktemp("streets")
    scenes.write_scenes(root / "source", 6, (64, 40), dusk=False, seed=0)
    scenes.write_scenes(root / "target", 5, (64, 40), dusk=True, seed=1, labels=False)
    scenes.write_scenes(root / "val", 3, (64, 40), dusk=True, seed=2)
    (root / "classes.txt").write_text(scenes.classes_file_text())
    return root


@pytest.fixture(scope="session")
def finished_run(streets, tmp_path_factory):
    """An uninterrupted run of the tiny config. Copy it before changing it."""
    workdir = tmp_path_factory.mktemp("finished") / "run"
    assert main(train_arguments(streets, workdir)) == 0
    return workdir


@pytest.fixture(scope="session")
def encoder_file(tmp_path_factory):
    """A small seeded DINOv2, without a head."""
    spec = NetworkSpec("dinov2", "light", "meta", blocks=(3,), width=16, position_grid=3)
    tensors = torch_named(spec, random_arrays(spec))
    path = tmp_path_factory.mktemp("encoder") / "model.safetensors"
    safetensors.numpy.save_file({n: t for n, t in tensors.items() if "light." not in n}, path)
    return path


@pytest.fixture(scope="session")
def auto_run(streets, encoder_file, tmp_path_factory):
    """An uninterrupted tiny run of the auto recipe."""
    workdir = tmp_path_factory.mktemp("auto") / "run"
    assert main(auto_arguments(streets, encoder_file, workdir)) == 0
    return workdir


@pytest.fixture
def run(finished_run, tmp_path):
    return shutil.copytree(finished_run, tmp_path / "run")


@pytest.fixture
def own_streets(streets, tmp_path):
    return shutil.copytree(streets, tmp_path / "streets")
