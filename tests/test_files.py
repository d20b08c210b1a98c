"""Writes that fail, are interrupted, or meet a file that is locked or private."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from robustsc._files import replacing_together, write_run, write_text

NAMES = ("record.json", "book.xlsx", "page.html")
on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions and signals")


def writers(folder, text):
    return {folder / name: lambda path: write_text(path, text) for name in NAMES}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def failing(error):
    def write(path):
        path.write_text("half")
        raise error

    return write


def lock(monkeypatch, name):
    """As on Windows, where a file that is open in Excel can be neither moved nor replaced."""
    move = Path.replace

    def refusing(source, target):
        if name in (source.name, Path(target).name):
            raise PermissionError(errno.EACCES, "Access is denied", name)
        return move(source, target)

    monkeypatch.setattr(Path, "replace", refusing)


@pytest.fixture
def folder(tmp_path):
    write_run(writers(tmp_path, "old"))
    return tmp_path


@pytest.mark.parametrize("error", [OSError, KeyError])
@pytest.mark.parametrize("name", NAMES[1:])
def test_a_file_that_fails_costs_no_other_and_leaves_no_old_one(folder, name, error):
    with pytest.raises(error) as caught:
        write_run(writers(folder, "new") | {folder / name: failing(error)})
    assert contents(folder) == {other: "new" for other in NAMES if other != name}
    assert f"{name} was not written" in caught.value.__notes__[0]


def test_if_the_record_fails_the_earlier_run_stays_whole(folder):
    with pytest.raises(OSError, match="No space"):
        write_run(writers(folder, "new") | {folder / NAMES[0]: failing(OSError("No space"))})
    assert contents(folder) == dict.fromkeys(NAMES, "old")


@pytest.mark.parametrize("name", NAMES)
def test_beside_a_locked_file_both_runs_are_kept_whole(folder, monkeypatch, name):
    lock(monkeypatch, name)
    with pytest.raises(PermissionError) as caught:
        write_run(writers(folder, "new"))
    numbered = [each.replace(".", "-2.") for each in NAMES]
    assert contents(folder) == dict.fromkeys(NAMES, "old") | dict.fromkeys(numbered, "new")
    assert "record-2.json" in caught.value.__notes__[-1]


@pytest.mark.parametrize("name", NAMES)
def test_tables_are_replaced_all_or_none(folder, monkeypatch, name):
    lock(monkeypatch, name)
    with pytest.raises(PermissionError), replacing_together([folder / n for n in NAMES]) as paths:
        for path in paths:
            path.write_text("new")
    assert contents(folder) == dict.fromkeys(NAMES, "old")


def test_ctrl_c_waits_for_the_record(folder):
    def interrupted(path):
        signal.raise_signal(signal.SIGINT)
        path.write_text("new")

    with pytest.raises(KeyboardInterrupt):
        write_run(writers(folder, "new") | {folder / NAMES[0]: interrupted})
    assert contents(folder) == {NAMES[0]: "new"}


@on_posix
@pytest.mark.parametrize(("ending", "during"), [("SIGTERM", 0), ("SIGTERM", 1), ("SIGHUP", 2)])
def test_a_signal_still_ends_the_process_and_leaves_no_scratch_file(folder, ending, during):
    code = f"""
import signal
from pathlib import Path
from robustsc._files import write_run

def write(path):
    path.write_text("new")
    if path.suffix == Path({NAMES[during]!r}).suffix:
        signal.raise_signal(signal.{ending})

signal.signal(signal.{ending}, signal.SIG_DFL)
write_run({{Path({str(folder)!r}) / name: write for name in {NAMES}}})
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.Signals[ending]
    assert contents(folder) == dict.fromkeys(NAMES[: max(during, 1)], "new")


@on_posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_permissions(folder, mode):
    for name in NAMES:
        (folder / name).chmod(mode)
    write_run(writers(folder, "new"))
    write_text(folder / NAMES[0], "newer")
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {mode}


@on_posix
def test_a_link_is_followed(tmp_path):
    (tmp_path / "link.txt").symlink_to("real.txt")
    write_text(tmp_path / "link.txt", "new")
    assert (tmp_path / "link.txt").is_symlink()
    assert (tmp_path / "real.txt").read_text() == "new"


def test_a_read_only_file_is_refused(folder, monkeypatch):
    # The superuser may write any file, so the answer is given here.
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    with pytest.raises(PermissionError, match="read-only"):
        write_text(folder / NAMES[0], "new")
    assert contents(folder) == dict.fromkeys(NAMES, "old")
