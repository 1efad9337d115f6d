"""Commands in processes of their own. They are forked from one that has loaded gridtwin, which takes seconds."""

import multiprocessing
import os
import resource
import runpy
import signal
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

# Before Python 3.12.8, the server does not get `sys.path`.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["preloaded"])


class Finished(NamedTuple):
    returncode: int
    stdout: str
    stderr: str


class Process:
    """`python -m MODULE ARGUMENTS`, or a script if the name ends in .py. It writes no file larger than `file_bytes`."""

    def __init__(self, *arguments, cwd=".", file_bytes=None):
        self._folder = tempfile.TemporaryDirectory()
        self._outputs = [Path(self._folder.name, name) for name in ("stdout", "stderr")]
        for path in self._outputs:
            path.touch()
        given = [str(one) for one in arguments], Path(cwd).absolute(), self._outputs, file_bytes
        self._process = _CONTEXT.Process(target=_main, args=given)
        self._process.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.send_signal(signal.SIGKILL)
        self.wait()
        self._folder.cleanup()

    def said(self):
        return "".join(path.read_text() for path in self._outputs)

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self._process.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def wait(self, seconds=300):
        self._process.join(seconds)
        assert self.poll() is not None, f"it did not end, and said: {self.said()}"
        return self.poll()

    def finish(self):
        with self:
            return Finished(self.wait(), *(path.read_text() for path in self._outputs))


def command(*arguments, **options):
    return Process("twin", *arguments, **options).finish()


def _main(arguments, cwd, outputs, file_bytes):
    os.chdir(cwd)
    for number, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY), number)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if file_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_bytes, file_bytes))
    sys.argv = arguments
    (runpy.run_path if arguments[0].endswith(".py") else runpy.run_module)(arguments[0], run_name="__main__")
