"""What a release stored still opens and resumes. tests/fixtures/README.md describes the files."""

import shutil

import numpy as np
import pytest

import cosda_jax
from tests.helpers import ROOT, assert_close_to_peak, noise

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture
def project(tmp_path):
    shutil.unpack_archive(FIXTURES / "format3_project.tar.xz", tmp_path, filter="data")
    return tmp_path / "project"


@pytest.mark.parametrize("run", ["default", "auto", "reviewed/taught"])
def test_each_model_of_a_project_predicts_as_it_did(project, run):
    logits = cosda_jax.load(project / run).logits(noise(1, 28, 42, 3))
    assert_close_to_peak(logits[:, ::4, ::4], np.load(project / f"{run.split('/')[0]}.npy"))
