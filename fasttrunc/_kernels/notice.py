"""Tell a person, once, why the first call waits."""

import multiprocessing
import sys

from numba.core import event

MESSAGE = (
    "fasttrunc is compiling its kernels, which takes some seconds. They are kept on disk for later runs; "
    "`python -m fasttrunc --compile` makes them all ahead."
)


class FirstCompilation(event.Listener):
    """Numba signals a compilation only when its cache has nothing."""

    pending = True

    def on_start(self, started: event.Event) -> None:
        module = getattr(started.data["dispatcher"].py_func, "__module__", None) or ""
        if self.pending and module.startswith(f"{__package__}."):
            self.pending = False
            if _watched():
                print(MESSAGE, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


def _watched() -> bool:
    """Whether this is the main process of a terminal or a notebook. Logs and pipes are left alone."""
    stream = sys.stderr
    if stream is None or getattr(stream, "closed", False) or multiprocessing.parent_process():
        return False
    return "ipykernel" in sys.modules or getattr(stream, "isatty", bool)()


NOTICE = FirstCompilation()
