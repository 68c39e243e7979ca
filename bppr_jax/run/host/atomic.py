"""Writing a file so that a crash at any moment leaves the old content or the new, whole."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

PathLike = str | os.PathLike[str]


def as_path(path: PathLike, argument: str = "path") -> Path:
    """Check that an argument is the name of a file, and expand any "~"."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be the name of a file, not {path!r}.")
    if not os.fspath(path):
        raise ValueError(f"{argument} must be the name of a file, but it is empty.")
    return Path(path).expanduser()


def check_writable(path: Path) -> None:
    """Raise now the error that `write_atomically` would raise after the work is done."""
    target = _target(path)
    probe = _temporary(target)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _explained(path, error) from None


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the file, or the one that it links to. A file that exists keeps its permissions."""
    target = _target(path)
    temporary = _temporary(target)
    try:
        with temporary.open("xb") as stream:
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise _explained(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)


def _target(path: Path) -> Path:
    """Return the file that a path leads to, or raise an error if it cannot be replaced."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    # A rename would replace these without complaint.
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it is not an ordinary file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the file is read-only.")
    return target


def _temporary(target: Path) -> Path:
    """Return a new name in the same folder, since only a rename within a file system is atomic."""
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")


def _explained(path: Path, error: OSError) -> OSError:
    """Return an error of the same type, whose message names the path that the user gave."""
    explained = type(error)(f"Cannot write {path}: {error.strerror or error}.")
    explained.errno = error.errno
    return explained


def _sync_folder(folder: Path) -> None:
    """Make the rename outlast a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
