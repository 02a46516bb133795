"""Writing files so that a crash or a full disk leaves the earlier ones whole."""

import io
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayesfrail.runtime.errors import BayesfrailError
from bayesfrail.runtime.wording import quoted


def writable_folder(folder: Path) -> Path:
    """Make the folder if need be, and find out now whether files can be written to it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except OSError as error:
        raise _refusal(folder, error) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once it is complete and on disk."""
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        draft.touch(exist_ok=False)
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _refusal(path, error) from None


class Deferring(io.FileIO):
    """A file that keeps a failure to write for `raise_any`, since HDF5 does not recover from one."""

    _failure: BaseException | None = None

    def write(self, content: Any, /) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        except (OSError, KeyboardInterrupt) as failure:
            self._failure = failure
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        return (size or 0) if self._failure else super().truncate(size)

    def raise_any(self) -> None:
        if self._failure is not None:
            raise self._failure


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def _refusal(path: Path, error: OSError) -> BayesfrailError:
    return BayesfrailError(
        f"Cannot write to {quoted(str(path))}: {error.strerror or error}. Choose another place."
    )
