import os

import pytest

from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import FraceventError


def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    with atomic_output(path, overwrite=True) as partial:
        partial.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert os.listdir(tmp_path) == ["out"]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    path = tmp_path / "out"
    with pytest.raises(FraceventError, match="--overwrite"), atomic_output(path, overwrite=False):
        path.write_text("another job's")
    assert path.read_text() == "another job's"
    assert os.listdir(tmp_path) == ["out"]


def test_a_file_system_without_hard_links(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    with atomic_output(tmp_path / "out", overwrite=False) as partial:
        partial.write_text("new")
    assert (tmp_path / "out").read_text() == "new"


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("real")
    with atomic_output(tmp_path / "link", overwrite=True) as partial:
        partial.write_text("new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


def test_a_pipe_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(FraceventError, match="not a plain file"):
        atomic_output(tmp_path / "pipe", overwrite=True).__enter__()
    assert (tmp_path / "pipe").is_fifo()
