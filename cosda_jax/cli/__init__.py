"""The `cosda` command: arguments in, one library call, result out."""

import contextlib
import gc
import io
import logging
import os
import sys
from collections.abc import Sequence

from cosda_jax.cli.arguments import parse
from cosda_jax.errors import CosdaError, printable
from cosda_jax.kernels.allocator import collector_paused


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit code. A user's mistake prints one line of error."""
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        # Imported late, so that --help does not wait for JAX.
        with collector_paused():  # whose scans of the imports would take a quarter of a start
            from cosda_jax.cli import commands

            if argv is None:  # the process is ours, so the imports need never be scanned
                gc.freeze()

        _show_messages()
        result = commands.run(arguments)
        try:
            print(printable(result), end="", flush=True)
        except BrokenPipeError:  # as after `| head`; the work is done
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except CosdaError as error:
        return _fail(str(error))
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        return _fail(
            f"{error.strerror or error}{where}. Check the path, its permissions and the free "
            "space, then run the same command again."
        )
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0


def _fail(message: str) -> int:
    print(f"Error: {printable(message)}", file=sys.stderr, flush=True)
    if "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
        os._exit(1)  # an orderly exit would wait minutes for the other processes
    return 1


class _Messages(logging.Handler):
    """Prints progress, and each warning once, although stages may repeat a check."""

    def __init__(self) -> None:
        super().__init__()
        self._warnings: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        text = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            if text in self._warnings:
                return
            self._warnings.add(text)
            text = f"Warning: {text}"
        with contextlib.suppress(OSError):  # a lost terminal or pipe must not end a run
            tqdm.write(text, file=sys.stderr)


def _show_messages() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # class names may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("cosda_jax")
    logger.handlers, logger.propagate = [_Messages()], False
    logger.setLevel(logging.INFO)
    logging.getLogger("absl").setLevel(logging.CRITICAL)  # Orbax narrates; we report its errors
