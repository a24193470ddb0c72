import itertools

import pytest

from fracevent_cli.core.prefetch import Prefetch


def test_items_come_in_order_and_an_error_after_them():
    def stage():
        yield from range(100)
        raise KeyError

    stream = Prefetch(stage(), 3)
    assert list(itertools.islice(stream, 100)) == list(range(100))
    with pytest.raises(KeyError):
        next(stream)


def test_an_endless_stage_stays_close_ahead_and_is_cleaned_up():
    reached = []

    def stage():
        counter = itertools.count()
        try:
            yield from counter
        finally:
            reached.append(next(counter))

    stream = Prefetch(stage(), 3)
    assert next(stream) == 0
    stream.close()
    assert reached[0] <= 5
    assert list(stream) == []
