import errno
import fcntl
import os

import pytest

from fracevent_cli.batch.locking import exclusive_plan
from fracevent_cli.batch.plan import Shard
from fracevent_cli.core.errors import FraceventError
from tests.batch.support import batch, plan_for


def claim(videos, out, shard="0/1"):
    return exclusive_plan(out, Shard.parse(shard), lambda: plan_for(videos, out, shard=shard))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("0/1", "0/1"),
        ("0/1", "1/2"),
        ("1/2", "0/1"),
        ("1/2", "1/2"),
        ("0/2", "1/3"),
        ("1/2", "3/4"),
    ],
)
def test_runs_that_could_share_a_clip_take_turns(videos, out, first, second):
    refused = pytest.raises(FraceventError, match=r"another batch is writing into .*out")
    with claim(videos, out, first), refused, claim(videos, out, second):
        pass
    with claim(videos, out, second):
        pass


def test_distinct_shards_run_together(videos, out):
    with claim(videos, out, "0/2"), claim(videos, out, "1/4"), claim(videos, out, "3/4"):
        pass


def test_a_run_that_ends_while_another_plans_is_not_repeated(videos, out):
    def planning():
        plan = plan_for(videos, out)
        batch(videos, out)
        return plan

    with exclusive_plan(out, Shard(), planning) as plan:
        assert (len(plan.finished), plan.jobs) == (4, [])


def test_bad_input_makes_no_folder(tmp_path, out):
    with pytest.raises(FraceventError), claim(tmp_path / "gone", out):
        pass
    assert not out.exists()


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gets_a_warning(videos, out, monkeypatch, caplog, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with claim(videos, out) as plan:
        assert len(plan.jobs) == 4
    assert "has no locks" in caplog.text
