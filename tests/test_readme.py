"""Runs the README's commands in order, with tiny models on a hub on loopback."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
import safetensors.numpy

from cosda_jax import demo
from cosda_jax.models.spec import NetworkSpec
from cosda_jax.review import server as review_server
from tests.helpers import ROOT, logged
from tests.weights.published import backbone_tensors, write_model
from tests.weights.test_hub import server  # noqa: F401

BLOCKS = re.findall(r"```bash\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
LINES = "".join(BLOCKS).replace("\\\n", "").splitlines()
COMMANDS = [shlex.split(line, comments=True) for line in LINES]
# The only change to a command: training is cut short.
SHORT = {
    "train": ["--config.steps=10"],
    "adapt": ["--config.steps=10", "--config.auto.rounds=1", "--config.auto.look=none"],
}


def test_the_make_targets_exist():
    targets = [words[1] for words in COMMANDS if words[0] == "make"]
    assert targets[:2] == ["demo", "test"]
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


def open_the_page(session, port):
    """Stands in for the user, who opens the review's address and then presses Ctrl-C."""
    with review_server.listening(session, port) as (address, page), ThreadPoolExecutor() as pool:
        pool.submit(page.handle_request)
        assert b"<html" in urllib.request.urlopen(address, timeout=60).read()


@pytest.mark.slow
def test_every_command_runs(server, cosda, streets, encoder_file, tmp_path, monkeypatch, capsys):  # noqa: F811
    resnet = NetworkSpec("resnet18", "aspp", "torchvision", blocks=(2, 2, 2, 2), width=64)
    config = {"architecture": "resnet18"}
    folder = write_model(tmp_path / "hub/resnet", backbone_tensors(resnet), config)
    server.publish("timm/resnet18.a1_in1k", folder)
    folder = write_model(tmp_path / "hub/vit", safetensors.numpy.load_file(encoder_file), None)
    server.publish("facebook/dinov2-small", folder)
    monkeypatch.setattr(demo, "_SCENES", dict.fromkeys(demo._SCENES, 3))
    monkeypatch.setattr(review_server, "serve", open_the_page)
    shutil.copytree(streets, tmp_path / "data")
    (tmp_path / "runs/demo").mkdir(parents=True)

    for words in COMMANDS:
        match words:
            case ["make", "demo"]:  # its training has a test of its own
                demo._generate(tmp_path / "runs/demo/scenes")
            case ["make", _] | ["source", ".venv/bin/activate"]:
                pass
            case ["python", "train.py", *flags]:
                monkeypatch.setattr(sys, "argv", ["train.py", *flags, *SHORT["train"]])
                with pytest.raises(SystemExit, match=r"^0$"):
                    runpy.run_path(str(ROOT / "train.py"), run_name="__main__")
                assert ("mIoU" in capsys.readouterr().out) == ("--val" in flags)
            case ["cosda", name, *flags]:
                cosda(name, *flags, *SHORT.get(name, ())).succeeded()
            case _:
                pytest.fail(f"This test cannot run {shlex.join(words)}")

    for run in ("paper", "mine"):
        assert any(row.get("cosine_loss", 0) > 0 for row in logged(tmp_path / "runs" / run))
    assert len(list((tmp_path / "predictions").glob("*.png"))) == 5
