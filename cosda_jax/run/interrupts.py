"""Puts off SIGTERM, a hang-up and Ctrl-C until the state is saved."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

from cosda_jax import devices

# Windows has no hang-up, and only Windows has Ctrl-Break.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


class StopRequest:
    """Remembers a signal that asked the run to stop."""

    def __init__(self) -> None:
        self.signal_number = 0

    def is_agreed(self, at_log_line: bool) -> bool:
        """Tells whether to stop now. Several processes only agree on that at log lines."""
        if devices.is_alone():
            return bool(self.signal_number)
        if not (at_log_line and devices.sum_over_processes(self.signal_number)):
            return False
        self.signal_number = self.signal_number or signal.SIGTERM
        return True

    def honor(self) -> None:
        """Ends the process as the signal would have."""
        if self.signal_number == signal.SIGINT:
            raise KeyboardInterrupt
        raise SystemExit(128 + self.signal_number)


@contextlib.contextmanager
def deferred(request: StopRequest) -> Iterator[None]:
    """Notes signals in `request` instead of acting on them. A second Ctrl-C stops at once."""

    def note(number: int, _: FrameType | None) -> None:
        if request.signal_number == number == signal.SIGINT:
            raise KeyboardInterrupt
        request.signal_number = number

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = {name: getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)}
    previous = {
        number: signal.signal(number, note)
        for name, number in (numbers.items() if in_main_thread else ())
        if not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN)  # nohup
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
