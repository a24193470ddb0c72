from fractions import Fraction

from fracevent_cli.frames.video.damage import _count
from fracevent_cli.frames.video.ffmpeg_log import Complaint, VideoStream, parse_decoding


def test_a_time_that_lands_inside_an_error_spoils_neither():
    log = [b"[h264 @ 0x1] [error] @frame 3 1/25\n", b"@frame 4 1/25\n", b"no frame!\n"]
    news = parse_decoding(log, VideoStream(0, "avi", 8, None, None, []))
    assert list(news) == [Fraction(3, 25), Fraction(4, 25), Complaint(False, "no frame!")]


def test_a_complaint_from_opening_the_file_is_excused_only_once():
    complaint = Complaint(False, "no frame!")
    stream = VideoStream(0, "avi", 8, None, None, [complaint])
    assert list(parse_decoding([b"[h264 @ 0x1] [error] no frame!\n"] * 2, stream)) == [complaint]


def test_a_packet_counts_even_inside_a_line_of_another_thread():
    packet = "demuxer -> ist_index:0:0 type:video pkt_pts:{} pkt_pts_time:0"
    log = [f"[vist#0:0/ffv1 @ 0x1] [info] {packet.format(n)}" for n in range(3)]
    log += [f"[info]   Stream #0:0{packet.format(3)}", *["decoder -> pts:0"] * 4]
    assert _count(log, VideoStream(0, "avi", 8, None, None, []), cut_short=True) == 3
