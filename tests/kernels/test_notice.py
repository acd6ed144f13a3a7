"""The notice of the first compilation, and the command that compiles ahead."""

import io
import sys

import numba
import pytest

from fasttrunc import __main__, _ahead
from fasttrunc._kernels.notice import MESSAGE, NOTICE


class Terminal(io.StringIO):
    def isatty(self):
        return True


def compile_in(module):
    def function():
        return 0

    function.__module__ = module
    numba.njit(function)()


@pytest.mark.parametrize(("stream", "expected"), [(Terminal, MESSAGE + "\n"), (io.StringIO, "")])
def test_a_person_is_told_once_and_a_log_never(monkeypatch, stream, expected):
    monkeypatch.setattr(NOTICE, "pending", True)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    compile_in(__name__)
    assert not sys.stderr.getvalue()  # a user's own function
    compile_in("fasttrunc._kernels.draws")
    compile_in("fasttrunc._kernels.draws")
    assert sys.stderr.getvalue() == expected


def test_the_command_takes_every_route(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["fasttrunc", "--compile"])
    monkeypatch.setattr(NOTICE, "pending", NOTICE.pending)
    __main__._main()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) > 2 * len(list(_ahead._regions(1.0))) and all(line.startswith("compiling") for line in lines)
