"""Carries out each command. Each function returns what to print.

What only one command needs is imported there, so that the others start sooner.
"""

import logging
from argparse import Namespace
from pathlib import Path

from cosda_jax import devices, files, interface, sealing
from cosda_jax.class_files import read_classes
from cosda_jax.cli import review
from cosda_jax.config import FIELDS, checked
from cosda_jax.data.bad_files import BadFiles
from cosda_jax.data.pictures.bands import Bands
from cosda_jax.data.pictures.contrast import HIGH_BYTE
from cosda_jax.data.sets.opening import open_dataset, with_pseudo_labels
from cosda_jax.errors import CosdaError, printable
from cosda_jax.inference.segmenter import Segmenter, load_segmenter
from cosda_jax.kernels.allocator import keep_freed_memory
from cosda_jax.outputs.labelling import write_pseudo_labels
from cosda_jax.outputs.measurements import Tables
from cosda_jax.outputs.predict import write_predictions
from cosda_jax.scoring.evaluate import describe_worst, evaluate_folder, evaluate_network

_PREVIEW_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}

_log = logging.getLogger(__name__)


def run(args: Namespace) -> str:
    """Sets up the devices, runs the command that `args` names, and returns its output."""
    if args.command != "review":  # which may stay open for hours
        keep_freed_memory()
    devices.run_in_calling_thread()
    if "coordinator" in args:
        devices.join_processes(args.coordinator, args.num_processes, args.process_id)
    devices.enable_compilation_cache()
    if not devices.is_lead():
        logging.getLogger("cosda_jax").setLevel(logging.WARNING)
    if getattr(args, "json", None):
        sealing.refuse_to_overwrite([args.json], args.overwrite)
    with devices.advice_if_out_of_memory("Free some, or use smaller images or another device."):
        result = _COMMANDS[args.command](args)
    return f"{result}\n" if devices.is_lead() else ""


def given_settings(args: Namespace) -> dict[str, object]:
    """Returns the settings that a training command's flags give, by dotted key."""
    flags = {key: getattr(args, key.removeprefix("data."), None) for key in FIELDS}
    flags["data.ignore_labels"] = getattr(args, "ignore_label", None)
    return {key: value for key, value in flags.items() if value} | args.overrides


def _train(args: Namespace) -> object:
    given = args.command, args.config or None, args.workdir, given_settings(args)
    return interface.run(*given, args.dry_run) or f"Trained {args.workdir}. Pass --val for scores."


def _distill(args: Namespace) -> object:
    given = given_settings(args) | {"student_of": args.checkpoint}
    return f"{interface.run('train', 'distill', args.out, given)}\nThe student is in {args.out}"


def _demo(args: Namespace) -> object:
    from cosda_jax.demo import run_demo

    return run_demo(args.workdir)


def _convert(args: Namespace) -> object:
    options = args.classes, args.style, args.aspp_rates, args.input_size, args.scale
    conversion = interface.convert_and_save(args.file, args.out, *options)
    listing = f"{conversion.listing()}\n" if args.list_tensors else ""
    return f"{listing}{conversion}\nWrote {args.out}"


def _export(args: Namespace) -> object:
    interface.export(
        args.checkpoint, args.out, input_size=args.input_size, overwrite=args.overwrite
    )
    return f"Wrote {args.out}"


def _pseudo_label(args: Namespace) -> object:
    segmenter = _segmenter(args)
    spec = segmenter.spec
    dataset = open_dataset(
        args.data, spec.classes, labels="unread", contrast=spec.contrast, bands=spec.bands
    )
    for note in dataset.notes:
        _log.warning(note)
    coverage = write_pseudo_labels(segmenter, dataset, args.out, BadFiles(args.skip_bad_files))
    return f"{coverage}\nWrote {args.out}"


def _evaluate(args: Namespace) -> object:
    if (args.mirror or args.dtype == "bfloat16") and not args.checkpoint:
        flag = "--mirror" if args.mirror else "--dtype"
        raise CosdaError(f"{flag} needs a network. Give --checkpoint, or leave it out.")
    if args.predictions_hold and args.checkpoint:
        raise CosdaError("--predictions-hold goes with --predictions. Leave it out.")
    segmenter = _segmenter(args) if args.checkpoint else None
    spec, bad_files = segmenter.spec if segmenter else None, BadFiles(args.skip_bad_files)
    labels = args.classes, args.val_classes, args.ignore_label or ()
    dataset = interface.open_scored(args.data, spec, *labels, bad_files, _bands(args))
    if segmenter:
        scores = evaluate_network(segmenter, dataset, bad_files)
    else:
        scores = evaluate_folder(args.predictions, dataset, bad_files, args.predictions_hold)
    _write_json(args.json, scores.as_json())
    # The table comes last, since scripts read its last line.
    return f"{describe_worst(scores)}\n\n{scores}".lstrip()


def _predict(args: Namespace) -> object:
    segmenter, bad_files = _segmenter(args), BadFiles(args.skip_bad_files)
    tables = Tables(args.measure, args.objects, args.split_touching, args.by_page)
    options = {"min_area": args.min_area, "pixel_size": args.pixel_size, "tables": tables}
    return write_predictions(
        segmenter, args.inputs, args.out, args.format, bad_files, args.overwrite, **options
    )


def _compare(args: Namespace) -> object:
    from cosda_jax.report.compare.table import RunTable
    from cosda_jax.run.stored_scores import read_results

    if args.out:
        if args.out.suffix.lower() not in (".html", ".htm"):
            raise CosdaError(f"--out writes a page. End {args.out} in .html, or use --json.")
        sealing.refuse_to_overwrite([args.out], args.overwrite)
    table = RunTable(read_results(args.runs))
    _write_json(args.json, table.as_json())
    if args.out:
        files.write_text(args.out, table.page())
        sealing.seal_beside(args.out)
    return f"{table}\nWrote {args.out}" if args.out else table


def _inspect(args: Namespace) -> object:
    from cosda_jax.data.checks.preview import draw_preview
    from cosda_jax.data.checks.survey import inspect
    from cosda_jax.data.sets.calibration import calibrated

    if args.preview:
        if args.preview.suffix.lower() not in _PREVIEW_FORMATS:
            raise CosdaError(f"--preview draws a picture. End {args.preview} in .png or .jpg.")
        sealing.refuse_to_overwrite([args.preview], args.overwrite)
    dataset = open_dataset(
        args.data,
        read_classes(args.classes),
        labels="unread" if args.pseudo_labels else "optional",
        default_split="",
        ignore_labels=checked("data.ignore_labels", args.ignore_label or ()),
        images=args.source_images or "",
        contrast=HIGH_BYTE,
    )
    (dataset,) = calibrated([dataset], _bands(args) or None)  # as a run would read it
    if args.pseudo_labels:
        dataset = with_pseudo_labels(dataset, args.pseudo_labels)
    found = inspect(dataset)
    if args.preview:
        with sealing.output(args.preview) as scratch:
            draw_preview(dataset).save(scratch, _PREVIEW_FORMATS[args.preview.suffix.lower()])
    _write_json(args.json, found.as_json())
    if found.problems:
        print(printable(str(found)), flush=True)
        raise CosdaError(f"Problems in {args.data}: {len(found.problems)}, listed above.")
    return f"{found}\nWrote {args.preview}" if args.preview else found


def _segmenter(args: Namespace) -> Segmenter:
    return load_segmenter(args.checkpoint, args.mirror, _bands(args), args.dtype)


def _bands(args: Namespace) -> Bands:
    return checked("data.bands", args.bands or ())


def _write_json(path: Path | None, value: object) -> None:
    if path and devices.is_lead():
        files.write_json(path, value)
        sealing.seal_beside(path)


_COMMANDS = {
    "demo": _demo,
    "train": _train,
    "adapt": _train,
    "distill": _distill,
    "review": review.run,
    "convert": _convert,
    "export": _export,
    "pseudo-label": _pseudo_label,
    "evaluate": _evaluate,
    "predict": _predict,
    "compare": _compare,
    "inspect": _inspect,
}
