"""Write files so that they appear whole or not at all."""

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path


def write_atomically(contents: Mapping[Path, bytes | memoryview]) -> None:
    """Replace the files, and keep their modes. All are written in full before the first takes its place."""
    partials = {path: path.resolve().with_name(f".{uuid.uuid4().hex}.partial") for path in contents}
    for path in contents:
        _require_writable(path.resolve())
    try:
        for path, partial in partials.items():
            with _naming(path), partial.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, partial)
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, partial in partials.items():
            with _naming(path):
                partial.replace(path.resolve())
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


def _require_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path.name}: the folder {path.parent} does not exist. Create it first.")
    # Renaming would replace a protected file. The mode counts for root too, whom `os.access` allows everything.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & stat.S_IWUSR):
        message = "This file is read-only, and was left as it was. Make it writable, or choose another name"
        raise PermissionError(errno.EACCES, message, str(path))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"{error.strerror or error}, so this file was left as it was", str(path)) from error
