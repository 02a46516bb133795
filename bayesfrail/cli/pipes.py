"""Going on with the work when nobody reads what is printed any more, as after `| head`."""

import errno
import io
import sys
from typing import Any


def surviving_a_closed_pipe(stream: Any) -> Any:
    """One of the process's standard streams, made to discard what its reader no longer takes."""
    if stream is None or stream not in (sys.__stdout__, sys.__stderr__) or stream.isatty():
        return stream
    pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(pipe, stream.encoding, line_buffering=True)


class _Pipe(io.FileIO):
    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError as error:
            # Windows calls a closed pipe an invalid argument.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                raise
            return len(content)
