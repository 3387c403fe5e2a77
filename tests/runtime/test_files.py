"""Writing to files, links, pipes, devices and streams that are already open."""

import contextlib
import errno
import io
import os
from pathlib import Path

import numpy as np
import pytest

from gpx.runtime import cache, files

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs /dev and links")


def write(path, text="new\n"):
    with files.replacing(path, "w") as file:
        file.write(text)


@contextlib.contextmanager
def as_stdout(file):
    original = os.dup(1)
    os.dup2(file.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


@pytest.mark.parametrize("mode", ["ab", "wb"])
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link", "log"])
def test_a_log_on_stdout_keeps_what_comes_before_and_after(name, mode, tmp_path):
    (tmp_path / "link").symlink_to("/dev/stdout")
    with open(tmp_path / "log", mode, buffering=0) as log, as_stdout(log):
        log.write(b"before\n")
        write(tmp_path / name)
        log.write(b"after\n")
    assert (tmp_path / "log").read_text() == "before\nnew\nafter\n"


def test_any_open_descriptor_is_written_to_and_left_open(tmp_path):
    with open(tmp_path / "log", "wb", buffering=0) as log:
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        log.write(b"before\n")
        write(tmp_path / "link")
        log.write(b"after\n")
    assert (tmp_path / "log").read_text() == "before\nnew\nafter\n"


def test_a_descriptor_that_is_open_for_reading_keeps_its_file(tmp_path):
    write(tmp_path / "data", "old")
    with open(tmp_path / "data") as data, pytest.raises(OSError):
        write(f"/dev/fd/{data.fileno()}")
    assert (tmp_path / "data").read_text() == "old"


def test_an_archive_can_be_appended_to_a_stream_or_thrown_away(tmp_path):
    with open(tmp_path / "log", "ab") as log:
        for path in (f"/dev/fd/{log.fileno()}", os.devnull):
            with files.replacing(path) as file:
                np.savez(file, a=np.arange(3), b=np.arange(5000))
    archive = np.load(io.BytesIO((tmp_path / "log").read_bytes()))
    assert archive["a"].tolist() == [0, 1, 2]
    assert archive["b"].tolist() == list(range(5000))


def test_a_named_pipe_stays_one(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(tmp_path / "pipe")
        assert reader.read() == "new\n"
    assert (tmp_path / "pipe").is_fifo()


def test_a_link_stays_and_its_target_keeps_its_permissions(tmp_path):
    (tmp_path / "link").symlink_to("target")
    write(tmp_path / "link", "old")
    (tmp_path / "target").chmod(0o600)
    write(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").read_text() == "new\n"
    assert (tmp_path / "target").stat().st_mode & 0o777 == 0o600


def test_a_circle_of_links_is_refused(tmp_path):
    (tmp_path / "link").symlink_to("link")
    with pytest.raises(OSError, match="symbolic links"):
        write(tmp_path / "link")


def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path):
    write(tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt), files.replacing(tmp_path / "file", "w") as file:
        file.write("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_read_only_file_is_refused(tmp_path, monkeypatch):
    write(tmp_path / "file", "old")
    monkeypatch.setattr(os, "access", lambda *_: False)  # No mode would stop root.
    with pytest.raises(PermissionError, match="read-only"):
        write(tmp_path / "file")


def test_a_file_that_is_mounted_into_a_container_is_filled(tmp_path, monkeypatch):
    def busy(*_):
        raise OSError(errno.EBUSY, "Device or resource busy")

    write(tmp_path / "file", "old and longer")
    monkeypatch.setattr(Path, "replace", busy)
    write(tmp_path / "file")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new\n"]


def test_a_tilde_is_the_home_folder_unless_it_only_begins_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("GPX_CACHE", "~/cache")
    write("~/file")
    write("~draft.csv")
    assert sorted(map(str, Path().rglob("*"))) == ["home", "home/file", "~draft.csv"]
    assert cache.folder() == tmp_path / "home" / "cache"
