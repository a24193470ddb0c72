"""What was released keeps its name and its value. Additions are free."""

import json

import pytest

from tests.released.surface import PARTS, PINNED, current


@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_missing_or_changed(part, tmp_path):
    pinned, now = json.loads(PINNED.read_text())[part], current(part, tmp_path)
    assert len(pinned) > 50
    assert {name: now.get(name, "missing") for name in pinned} == pinned
