import subprocess
import sys

import pytest

from fracevent_cli.core.text import decode_text

NAMES = ["a", "é", "café", "Müller", "Straße", "œuvre", "µs", "€5", "ÉTÉ", "ÄÖÜäöü", "½¼"]
FILES = ["path\n{}.mp4\n", "0 {}.png\r\n0.04 b.png", "# {}\nextends: ideal\n", "0\r40\r80", "25"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"])
@pytest.mark.parametrize("file", FILES)
def test_short_files_keep_their_accents(file, encoding):
    for text in map(file.format, NAMES):
        assert decode_text(text.encode(encoding)) == text


def test_a_byte_order_mark_gives_the_order():
    assert decode_text("\ufeff0.5 µs".encode("utf-16-be")) == "0.5 µs"


@pytest.mark.parametrize(
    "content",
    ["# 時刻、秒\n0.04".encode("shift_jis"), "0\n40".encode("utf-16-le"), b"\x93NUMPY\x01\0"],
)
def test_what_cannot_be_decoded_names_the_way_out(content):
    with pytest.raises(ValueError, match="save it as UTF-8"):
        decode_text(content)


def test_a_built_in_profile_does_not_import_the_decoder():
    code = (
        "import sys; from fracevent_cli.sensors.loading import load_profile; load_profile('ideal');"
        "assert 'charset_normalizer' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
