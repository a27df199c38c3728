"""Declares and carries out `cosda review`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cosda_jax import files, sealing
from cosda_jax.errors import CosdaError

SUMMARY = "Check a run and teach it, or teach from nothing, by naming pixels and painting."
_USUAL_COUNTS, _MOST_SPOTS = {"check": 100, "teach": 50}, 5000


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = (
        "With none of --ask, --answers, --labelled-target, --learn and --json, it serves a page."
    )
    add = parser.add_argument
    add("--workdir", type=Path, required=True, metavar="RUN")
    add("--port", type=int, metavar="N", help="of the page, for an SSH tunnel; default: any")
    add("--ask", choices=list(_USUAL_COUNTS), help="write spots to a CSV file")
    add("--count", type=int, metavar="N", help="of spots; default: 100 to check, 50 to teach")
    add("--out", type=Path, metavar="FILE.csv", help="for --ask")
    add("--answers", type=Path, metavar="FILE.csv", help="with the columns image,x,y,class")
    add("--labelled-target", metavar="DATA", help="target images with masks, to teach from")
    add("--learn", action="store_true", help="bring RUN/taught up to date, without a page")
    add = parser.add_argument_group("from nothing, in a new --workdir").add_argument
    add("--classes", metavar="FILE", help="list, CSV, JSON or YAML")
    add("--target", metavar="DATA", help="a folder of images")
    add("--init", metavar="WEIGHTS", help="a DINOv2; default: facebook/dinov2-small")


def run(args: Namespace) -> str:
    """Takes what was given, learns from it, and then asks, serves the page or reports."""
    # Imported late, so that --help does not wait for JAX.
    from cosda_jax.review import blank, by_file
    from cosda_jax.review.reviewed_run import open_run
    from cosda_jax.review.server import serve
    from cosda_jax.review.session import Session

    _check(args)
    flags = {f"data.{name}": getattr(args, name) for name in ("classes", "target", "bands")}
    given = {key: own for key, own in (flags | {"init": args.init}).items() if own} | args.overrides
    if given:
        blank.start(args.workdir, given, args.skip_bad_files)
    session = Session(open_run(args.workdir, args.skip_bad_files))
    if args.classes:
        session.add_classes(
            blank.new_names(args.classes, session.run.base.spec.classes, session.classes)
        )
    lines = by_file.take(session, args.answers, args.labelled_target)
    reports = args.answers or args.labelled_target or args.learn or args.json
    if args.port is not None or not (reports or args.ask):
        serve(session, args.port or 0)
    if reports or not args.ask:
        lines += by_file.learn(session)
        lines.append(str(results := session.results()))
        if args.json:
            files.write_json(args.json, results.as_json())
            sealing.seal_beside(args.json)
    if args.ask:
        lines.append(
            by_file.ask(session, args.ask, args.count or _USUAL_COUNTS[args.ask], args.out)
        )
    return "\n".join(lines)


def _check(args: Namespace) -> None:
    if args.ask and not args.out:
        raise CosdaError("--ask writes a file. Name it, as in --out spots.csv.")
    if not args.ask and (args.out or args.count is not None):
        raise CosdaError("--out and --count go with --ask. Add --ask check or --ask teach.")
    if args.count is not None and not 0 < args.count <= _MOST_SPOTS:
        raise CosdaError(f"--count must be from 1 to {_MOST_SPOTS}, not {args.count}.")
    if args.port is not None and args.ask:
        raise CosdaError("--port is for the page, and --ask for a file. Leave one of them out.")
    if not 0 <= (args.port or 0) < 2**16:
        raise CosdaError(f"--port must be from 1 to 65535, not {args.port}.")
    if args.json and args.json.resolve() in [p.resolve() for p in (args.out, args.answers) if p]:
        raise CosdaError(f"--json would replace {args.json}. Give it a file of its own.")
    sealing.refuse_to_overwrite([args.out] if args.out else [], args.overwrite)
