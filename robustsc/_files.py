"""Atomic writes, of one file and of the files of one run."""

import errno
import itertools
import os
import signal
import stat
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from tqdm import tqdm

PathLike = str | os.PathLike[str]
Writers = Mapping[Path, Callable[[Path], object]]
# This text is embedded in the figures and exported models that we write, so that a later command
# can tell that it may replace them.
SIGNATURE = "Written by robustsc"
# By default these signals end Python without running `finally` blocks, which would leave scratch
# files behind. Windows has no SIGHUP.
_TERMINATION_SIGNALS = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block finishes.

    As with `open`, a link is followed, a file keeps its permissions and a read-only one is refused.
    """
    require_writable(Path(path))
    with _scratch(Path(path), _status(Path(path))) as scratch:
        yield scratch
        scratch.replace(os.path.realpath(path))


@contextmanager
def replacing_together(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield a scratch path for each of `paths`, and move them into place if the block finishes.

    Either every file is replaced or none is.
    """
    for path in paths:
        require_writable(path)
    with ExitStack() as stack:
        scratches = [stack.enter_context(_scratch(path, _status(path))) for path in paths]
        yield scratches
        with _uninterrupted(), _removing(paths), ExitStack() as undo:
            for scratch, path in zip(scratches, paths, strict=True):
                undo.callback(scratch.replace(os.path.realpath(path)).unlink)
            undo.pop_all()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        # A file's name that is not UTF-8 reaches the text as surrogates, which UTF-8 cannot hold.
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_run(writers: Writers) -> None:
    """Write the files of one run, so that no file of an earlier run stays among them.

    The first file is the run's main record, such as `design.json`. It is in place before any other
    is begun, and the earlier run's files are removed at the same moment. If one of the earlier
    files is locked they all stay, and this run's files take numbered names. The first error is
    raised once every file has been tried, with notes on what was written.
    """
    paths = list(writers)
    errors: list[Exception] = []
    notes: list[str] = []
    statuses = [_status(path) for path in paths]
    with _uninterrupted(), _scratch(paths[0], statuses[0]) as scratch:
        writers[paths[0]](scratch)
        try:
            for path in paths:
                require_writable(path)
            with _removing(paths[1:]):
                scratch.replace(os.path.realpath(paths[0]))
        except OSError as error:
            errors.append(error)
            notes.append("The earlier files are kept, as one is open elsewhere or is read-only.")
            paths = _with_free_number(paths)
            scratch.replace(paths[0])
    written = paths[:1]
    with tqdm(bar_format="{desc}", leave=False, disable=None) as line:
        for path, status, write in list(zip(paths, statuses, writers.values(), strict=True))[1:]:
            line.set_description_str(f"Writing {path.name}")
            try:
                with _scratch(path, status) as scratch:
                    write(scratch)
                    scratch.replace(os.path.realpath(path))
                written.append(path)
            except Exception as error:
                errors.append(error)
                notes.append(f"{path} was not written ({type(error).__name__}).")
    if errors:
        for note in (*notes, f"This run is in {', '.join(map(str, written))}"):
            errors[0].add_note(note)
        raise errors[0]


def require_writable(path: Path) -> None:
    """Refuse a read-only file or a device, which a rename would replace without complaint."""
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        reason = "It is read-only" if path.is_file() else "It is not a regular file"
        raise PermissionError(errno.EACCES, reason, str(path))


def _status(path: Path) -> os.stat_result | None:
    return path.stat() if path.is_file() else None


def _hidden_beside(path: Path) -> Path:
    """A fresh hidden name in the folder of `path`, from where a rename to `path` is atomic."""
    # The suffix stays last, because writers choose their format by it.
    return Path(os.path.realpath(path)).with_name(f".{uuid.uuid4().hex}{path.suffix}")


@contextmanager
def _scratch(path: Path, earlier: os.stat_result | None) -> Iterator[Path]:
    """Yield a hidden scratch path beside `path`, which is removed after the block.

    `earlier` is the status of the file to be replaced, if there is one. The scratch file takes its
    permissions and group.
    """
    scratch = _hidden_beside(path)
    scratch.parent.mkdir(parents=True, exist_ok=True)
    fatal = [
        number for number in _TERMINATION_SIGNALS if signal.getsignal(number) is signal.SIG_DFL
    ]
    with _postponing(fatal, unwinds=True):
        try:
            if earlier:
                scratch.touch(0o600)
                if os.name == "posix":
                    # Only a member of the earlier file's group may give a file to that group. For
                    # anyone else `chown` fails, and the new file keeps its default group.
                    with suppress(OSError):
                        os.chown(scratch, -1, earlier.st_gid)
                scratch.chmod(stat.S_IMODE(earlier.st_mode) | stat.S_IWUSR)
            yield scratch
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def _removing(paths: Iterable[Path]) -> Iterator[None]:
    """Remove the files, and put them back if the block fails or one of them is locked."""
    hidden = []
    with ExitStack() as undo:
        for path in filter(Path.exists, paths):
            target = path.resolve()
            hidden.append(target.replace(_hidden_beside(path)))
            undo.callback(hidden[-1].replace, target)
        yield
        undo.pop_all()
    for path in hidden:
        path.unlink()


def _with_free_number(paths: list[Path]) -> list[Path]:
    """The paths with a number added, as in `design-2.json`: the first that is free for them all."""
    candidates = (
        [path.with_stem(f"{path.stem}-{n}") for path in paths] for n in itertools.count(2)
    )
    return next(each for each in candidates if not any(map(os.path.lexists, each)))


def _uninterrupted() -> AbstractContextManager[None]:
    """A context that holds back Ctrl-C and the termination signals until its block has ended."""
    # `getsignal` gives None for a handler that was not installed from Python. Such a handler cannot
    # be restored afterwards, so its signal is left alone.
    numbers = [n for n in (signal.SIGINT, *_TERMINATION_SIGNALS) if signal.getsignal(n) is not None]
    return _postponing(numbers, unwinds=False)


@contextmanager
def _postponing(numbers: Sequence[signal.Signals], unwinds: bool) -> Iterator[None]:
    """Catch the given signals during the block, and raise them again after it.

    If `unwinds` is true, a signal also ends the block with `SystemExit`, so that `finally` clauses
    run first. Otherwise the block runs to its end. Outside the main thread, where Python cannot set
    handlers, this does nothing.
    """
    caught = []

    def catch(number: int, frame: object) -> None:
        caught.append(number)
        if unwinds:
            raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    previous_handlers = {number: signal.signal(number, catch) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
        for each in caught:
            signal.raise_signal(each)
