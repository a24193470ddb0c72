import numpy as np

import fracevent_cli as fe
from fracevent_cli.transfer.sheets import (
    SheetColumn,
    draw_classes,
    draw_sheet,
    event_panel,
    flow_panels,
    gray_panel,
)
from tests.pictures.support import BLUE, RED, WHITE


def colour_at(sheet, row, column, across, height):
    """In a panel of 360 pixels by `height`, at a share of its width and halfway down."""
    x, y = 6 + 366 * column + across * 360, 24 + row * (height + 24) + height / 2
    return sheet.getpixel((int(x), int(y)))


def test_a_sheet_has_each_panel_in_its_place_under_a_caption():
    y, x = np.indices((20, 20)).reshape(2, -1)
    events = fe.EventArray(x, y, np.zeros(400), np.where(x < 10, 1, -1), 40, 20)
    rows = [
        {"events": event_panel(events), "frame": gray_panel(np.full((20, 40), intensity))}
        for intensity in (0.2, 0.8)
    ]
    sheet = draw_sheet(rows)
    for row, gray in enumerate((51, 204)):
        assert [colour_at(sheet, row, 0, x, 180) for x in (0.1, 0.4, 0.8)] == [RED, BLUE, WHITE]
        assert colour_at(sheet, row, 1, 0.5, 180) == (gray,) * 3
    assert np.asarray(sheet)[:24, 372:420].min() < 60


def test_flow_has_a_hue_for_its_direction_and_a_brightness_for_its_length():
    true = np.array([[[2.0, -2, 1, 2]], [[0, 0, 0, 0]]])
    counted = np.array([[True, True, True, False]])
    panels = flow_panels(true, {"still": np.zeros_like(true)}, counted)
    assert [*panels] == ["reference flow, to 2.0 px", "still"]
    reference, still = (panel[0].astype(int) for panel in panels.values())
    np.testing.assert_allclose(reference, [(255, 0, 0), (0, 255, 255), (128, 0, 0), WHITE], atol=4)
    np.testing.assert_array_equal(still, [(0, 0, 0)] * 3 + [WHITE])


def test_classes_have_a_row_each_and_time_runs_to_the_right():
    histograms = np.zeros((2, 2, 4, 10, 10), np.uint8)  # [class, OFF or ON, bin, y, x]
    histograms[0, 1, 0] = histograms[1, 0, 2] = 3
    histograms = histograms.reshape(2, 8, 10, 10)
    columns = {
        "tested": SheetColumn.of(histograms, np.array([0, 1])),
        "trained": SheetColumn.of(histograms[1:], np.array([1])),
    }
    sheet = draw_classes(["early", "late"], columns)
    seen = [
        [colour_at(sheet, row, column, x, 180) for column in (0, 1) for x in (0.25, 0.75)]
        for row in (0, 1)
    ]
    assert seen == [[RED, WHITE, WHITE, WHITE], [WHITE, BLUE, WHITE, BLUE]]
