"""What a release stored still opens and resumes. tests/fixtures/README.md describes the files."""

import json
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image

import cosda_jax
from cosda_jax.data.pictures.photos import read_photo
from cosda_jax.recipes.choice import choose_settings
from cosda_jax.run import workdir
from cosda_jax.run.plan import DataPlan
from cosda_jax.run_folder import RunFolder
from cosda_jax.weights import store
from tests.helpers import ROOT, assert_close_to_peak, logged, noise, saved_steps

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture
def project(tmp_path):
    shutil.unpack_archive(FIXTURES / "format3_project.tar.xz", tmp_path, filter="data")
    return tmp_path / "project"


@pytest.mark.parametrize("run", ["default", "auto", "reviewed/taught"])
def test_each_model_of_a_project_predicts_as_it_did(project, run):
    logits = cosda_jax.load(project / run).logits(noise(1, 28, 42, 3))
    assert_close_to_peak(logits[:, ::4, ::4], np.load(project / f"{run.split('/')[0]}.npy"))


@pytest.mark.parametrize(
    ("name", "command", "steps"),
    [
        pytest.param("default", "train", [1, 2, 3, 4], marks=pytest.mark.slow),
        ("auto", "adapt", [2, 4, 6, 7, 8, 10]),
    ],
)
def test_a_stopped_run_resumes_by_its_folder_alone(cosda, project, name, command, steps):
    run = project / name
    before, rows = store.read_network(run), logged(run)
    result = cosda(command, "--workdir", run).succeeded()
    assert "from step 2" in result.err and "Warning" not in result.err and "mIoU" in result.out
    assert [row["step"] for row in logged(run)] == steps and logged(run)[: len(rows)] == rows
    assert store.read_network(run).spec == before.spec and saved_steps(run)[-1] == steps[-1]


def test_a_run_on_untagged_bands_goes_on_with_the_first(cosda, project):
    for path in list(project.glob("streets/*/images/*.png")):
        colours = np.asarray(Image.open(path))
        path.unlink()
        bands = np.dstack([colours, noise(*colours.shape[:2], 2)])
        path = path.with_suffix(".tif")
        tifffile.imwrite(path, bands, photometric="minisblack", planarconfig="contig")
    assert "from step 2" in cosda("adapt", "--workdir", project / "auto").succeeded().err
    spec = store.read_network(project / "auto").spec
    np.testing.assert_array_equal(read_photo(str(path), spec.contrast, spec.bands).image, colours)
    tifffile.imwrite(path, bands[..., :2], photometric="minisblack", planarconfig="contig")
    np.testing.assert_array_equal(read_photo(str(path), (), spec.bands).image, bands[..., [0] * 3])


def test_a_reviewed_run_keeps_its_answers_and_its_taught_model(cosda, project):
    scores = project / "review.json"
    cosda("review", "--workdir", project / "reviewed", "--json", scores).succeeded()
    assert json.loads(scores.read_text())["taught_from"] == "adapted"


@pytest.mark.parametrize("config", [None, "default"])
def test_the_command_that_began_a_run_gives_its_stored_settings(project, config):
    data = {f"data.{part}": project / "streets" / part for part in ("source", "target")}
    settings = choose_settings(
        "train", project / "default", config and cosda_jax.load_config(config), data
    )
    assert (settings.model.network, settings.model.head, settings.steps) == ("lite0", "fine", 4)
    assert (settings.cosine.weight, settings.teacher.mix_weight) == (0, 1)


def test_a_run_whose_data_now_reads_differently_names_the_way_on(cosda, project):
    (project / "streets/target/images/0000.png").unlink()
    run = project / "auto"
    cosda("adapt", "--workdir", run).failed_with("target images: was 5, now 4", f"--init {run}.")
    assert saved_steps(run) == [2]


def test_a_two_stage_run_that_stored_only_its_stages_has_its_whole_length(tmp_path):
    first = shutil.copytree(FIXTURES / "format3/run", tmp_path / "stage1") / "config.json"
    stored = json.loads(first.read_text()) | {"steps": 400, "first_stage_share": 2 / 3}
    first.write_text(json.dumps(stored))
    RunFolder(tmp_path).add_to_record({"made_by": "cosda adapt"})
    settings = choose_settings("adapt", tmp_path, None, {})
    assert (settings.recipe, settings.steps) == ("two_stages", 600)


def test_an_auto_gpu_run_is_an_auto_run(project):
    run = RunFolder(project / "auto")
    run.record_file.write_text(
        run.record_file.read_text().replace("--config auto", "--config auto_gpu")
    )
    run.config_file.write_text(
        json.dumps(json.loads(run.config_file.read_text()) | {"recipe": "auto_gpu"})
    )
    assert choose_settings("adapt", run.path, None, {}).recipe == "auto"
    with workdir.claimed(run.path, "cosda adapt --config auto"):
        assert run.record()["look"] == "matched"


@pytest.mark.parametrize(("network", "scale"), [("deeplabv2", 0), ("fcn8s", 0.01)])
def test_only_a_network_that_reads_the_stored_pool_scales_keeps_them(tmp_path, network, scale):
    stored = json.loads((FIXTURES / "format1/run/config.json").read_text())
    stored["model"]["network"] = network
    (tmp_path / "config.json").write_text(json.dumps(stored))
    assert cosda_jax.load_config(tmp_path / "config.json").model.pool4_scale == scale


def test_a_labelled_target_that_was_read_by_other_classes_does_not_resume(project):
    run = RunFolder(project / "auto")
    config, record = (json.loads(own.read_text()) for own in (run.config_file, run.record_file))
    config["data"]["val_classes"] = config["data"]["classes"]
    run.config_file.write_text(json.dumps(config))
    run.add_to_record({"data": record["data"] | {"labelled target images": 2}})
    settings = choose_settings("adapt", run.path, None, {})
    with pytest.raises(cosda_jax.CosdaError, match=r"now by --val-classes\.\n.* --init"):
        workdir.check_resumable(run.path, settings, DataPlan.of_run(run))
