"""Declares and parses every command's arguments."""

import argparse
import importlib.metadata
from collections.abc import Sequence
from pathlib import Path

from cosda_jax.cli import review
from cosda_jax.config import bundled_configs
from cosda_jax.errors import CosdaError
from cosda_jax.outputs.table import FORMATS

_DATA = "a folder, or KIND[/SPLIT]:PATH with KIND folder, gta5, synthia, cityscapes or tfds"
_START = """Domain adaptation for semantic segmentation. With your own images, start here:

  cosda train --workdir RUN --classes FILE --source DIR --target DIR    (the paper's method)
  cosda adapt --workdir RUN --classes FILE --source DIR --target DIR    (the auto recipe)
  cosda review --workdir RUN
  cosda predict --checkpoint RUN IMAGES --out DIR"""
_TRAINING = """Change any setting with --config.KEY=VALUE, as in --config.steps=100.
--workdir RUN alone resumes that run by its stored settings.

A config that trains a whole network gets one stage from `cosda train`. `cosda adapt` then adds the
paper's second stage, on pseudo-labels.

configs:
"""
_CHECKPOINT = "a work directory, a checkpoint, a converted folder or an exported .safetensors"
_OVERRIDE = "--config."


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parses the command line, and gathers each `--config.KEY=VALUE` in `overrides`."""
    overrides, rest = {}, []
    words = iter(argv)
    for word in words:
        if word.startswith(_OVERRIDE) and argv[0] in ("train", "adapt", "review", "distill"):
            key, equals, value = word.removeprefix(_OVERRIDE).partition("=")
            overrides[key] = value if equals else next(words, "--")
            if not equals and overrides[key].startswith("--"):
                raise CosdaError(f"{word} needs a value. Write {word}=VALUE.")
        else:
            rest.append(word)
    return _parser().parse_args(rest, argparse.Namespace(overrides=overrides))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cosda", description=_START, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--version", action="version", version=f"cosda {_version()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *shared: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for flags in shared:
            _add_shared(own, flags)
        return own

    training = ("training", "labels", "bands", "val", "skip", "hosts")
    command("adapt", "Adapt in stages, or resume. Without --config it runs `auto`.", *training)
    review.add_arguments(command("review", review.SUMMARY, "bands", "json", "skip", "overwrite"))
    command("train", "Train one stage, or resume. Without --config it runs `default`.", *training)
    distill = command("distill", "Train a small, fast copy of a model.", "checkpoint", "skip")
    distill.epilog = "Change a setting with --config.KEY=VALUE. The same command resumes."
    distill.add_argument("--out", "--workdir", type=Path, required=True, metavar="DIR")
    distill.add_argument("--target", metavar="DATA", help="images; default: the run's target")
    distill.add_argument("--init", metavar="WEIGHTS", help="default: a ResNet-18 from the hub")
    demo = command("demo", "Try it without data, on generated scenes, in a few minutes.")
    demo.add_argument("--workdir", type=Path, default=Path("runs/demo"), metavar="DIR")

    convert = command("convert", "Turn torch or safetensors weights into a checkpoint.")
    convert.add_argument("file", metavar="WEIGHTS", help="a Hugging Face name, file or folder")
    convert.add_argument("--out", type=Path, required=True, metavar="DIR")
    convert.add_argument("--style", help="such as caffe or torchvision; default: from the file")
    convert.add_argument("--aspp-rates", metavar="6,12", help="the branches that the head adds")
    convert.add_argument("--classes", metavar="FILE", help="the classes of the file's head")
    convert.add_argument("--input-size", metavar="W,H", help="default: 1024,512")
    convert.add_argument("--scale", metavar="X", help="predict in windows of the input size")
    convert.add_argument("--list-tensors", action="store_true", help="name every tensor")

    export = command("export", "Write ONNX, or safetensors for torch.", "checkpoint", "overwrite")
    export.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="model.onnx or model.safetensors"
    )
    export.add_argument("--input-size", metavar="W,H", help="the bare ONNX network, for this size")

    seeing = ("checkpoint", "bands", "mirror", "dtype", "skip")
    label = command("pseudo-label", "Label the confident pixels.", *seeing, "hosts")
    label.add_argument("--data", required=True, help=_DATA)
    label.add_argument("--out", type=Path, required=True, metavar="DIR")

    reading = ("labels", "bands", "json", "overwrite")
    scoring = (*reading, "val", "mirror", "dtype", "skip", "hosts")
    evaluate = command("evaluate", "Score a checkpoint or predictions.", *scoring)
    subject = evaluate.add_mutually_exclusive_group(required=True)
    subject.add_argument("--checkpoint", type=Path, metavar="RUN", help=_CHECKPOINT)
    subject.add_argument("--predictions", type=Path, metavar="DIR", help="train ids or values")
    evaluate.add_argument(
        "--predictions-hold", choices=("indices", "values"), help="if both could be meant"
    )
    evaluate.add_argument("--data", required=True, help=_DATA)

    predict = command("predict", "Segment images, or go on with that.", *seeing, "overwrite")
    predict.add_argument("inputs", type=Path, nargs="+", metavar="IMAGE|FOLDER")
    predict.add_argument("--out", type=Path, required=True, metavar="DIR")
    forms = "; ".join(f"{name}: {row.summary}" for name, row in FORMATS.items())
    predict.add_argument("--format", choices=FORMATS, default="overlay", metavar="NAME", help=forms)
    predict.add_argument("--pixel-size", metavar="0.25um", help="or X,Y,Z; default: the file's")
    predict.add_argument(
        "--measure", type=Path, metavar="FILE.csv", help="each class's area and number of objects"
    )
    predict.add_argument("--objects", type=Path, metavar="FILE.csv", help="a row for each object")
    predict.add_argument("--split-touching", action="store_true", help="part round objects")
    predict.add_argument("--by-page", action="store_true", help="find objects slice by slice")
    predict.add_argument(
        "--min-area", type=int, default=0, metavar="PIXELS", help="remove smaller objects"
    )

    compare = command("compare", "Put the scores of runs side by side.", "json", "overwrite")
    compare.add_argument(
        "runs", type=Path, nargs="+", metavar="RUN", help="gains are over the first"
    )
    compare.add_argument("--out", type=Path, metavar="FILE.html", help="a page, with curves")

    inspect = command("inspect", "Check every file of a data set.", *reading)
    inspect.add_argument("data", metavar="DATA", help=_DATA)
    inspect.add_argument("--source-images", metavar="DIR", help="translated images")
    inspect.add_argument("--pseudo-labels", type=Path, metavar="DIR", help="or predictions")
    inspect.add_argument("--preview", type=Path, metavar="FILE", help="draw a few samples here")
    return parser


def _summary(config: Path) -> str:
    first_line = config.read_text(encoding="utf-8").partition("\n")[0]
    return f"  {config.stem:<19}" + first_line.strip('"')


def _version() -> str:
    try:
        return importlib.metadata.version("cosda-jax")
    except importlib.metadata.PackageNotFoundError:
        return "(a checkout that is not installed)"


def _add_shared(parser: argparse.ArgumentParser, flags: str) -> None:
    add = parser.add_argument
    match flags:
        case "training":
            parser.formatter_class = argparse.RawDescriptionHelpFormatter
            parser.epilog = _TRAINING + "\n".join(map(_summary, bundled_configs().values()))
            add("--config", metavar="NAME|FILE", help="one of those below, or a file")
            add("--workdir", type=Path, required=True, metavar="DIR")
            add("--source", metavar="DATA", help=f"labelled images: {_DATA}")
            add("--target", metavar="DATA", help="unlabelled images")
            add("--labelled-target", metavar="DATA", help="a few with labels, for the auto recipe")
            add("--val", metavar="DATA", help="labelled target images, used only for scores")
            add("--init", metavar="WEIGHTS", help="a Hugging Face name, file, folder or checkpoint")
            add("--baseline", metavar="DIR", help="another run, for the report to compare with")
            add("--pseudo-labels", metavar="DIR", help="train-id PNGs for the target images")
            add("--source-images", metavar="DIR", help="translated images for the source's labels")
            add("--dry-run", action="store_true", help="check, and estimate time, memory and disk")
        case "labels":
            add("--classes", metavar="FILE", help="list, CSV, JSON or YAML; default: Cityscapes")
            add("--ignore-label", type=int, action="append", metavar="N", help="a void value")
        case "bands":
            add("--bands", metavar="4,3,2", help="read only these, by name or by number from 1")
        case "val":
            add("--val-classes", metavar="FILE", help="if the target's labels are stored otherwise")
        case "checkpoint":
            add("--checkpoint", type=Path, required=True, metavar="RUN", help=_CHECKPOINT)
        case "mirror":
            add("--mirror", action="store_true", help="average over each image and its mirror")
        case "dtype":
            dtypes = ("float32", "bfloat16")
            add("--dtype", choices=dtypes, default="float32", help="of the network's arithmetic")
        case "json":
            add("--json", type=Path, metavar="FILE", help="also write the result here")
        case "skip":
            add("--skip-bad-files", action="store_true", help="name and count them, and go on")
        case "overwrite":
            add("--overwrite", action="store_true", help="replace earlier outputs, if unchanged")
        case "hosts":
            add = parser.add_argument_group("many hosts").add_argument
            add("--coordinator", metavar="HOST:PORT", help="the address of process 0")
            add("--num-processes", type=int, metavar="N")
            add("--process-id", type=int, metavar="I")
