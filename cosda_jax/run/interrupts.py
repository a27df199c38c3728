"""Puts off SIGTERM, a hang-up and Ctrl-C until the state is saved."""

import signal
import threading

from cosda_jax import devices

# Windows has no hang-up, and only Windows has Ctrl-Break.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


class StopRequest:
    """As a context, it notes signals instead of acting on them. A second Ctrl-C stops at once."""

    signal_number = 0

    def __enter__(self) -> "StopRequest":
        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = {name: getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)}
        self._previous = {
            number: signal.signal(number, self._note)
            for name, number in (numbers.items() if in_main_thread else ())
            if not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN)  # nohup
        }
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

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

    def _note(self, number: int, _: object) -> None:
        if self.signal_number == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal_number = number
