import pytest

from fracevent_cli.clips.finding import find_clips
from fracevent_cli.core.errors import FraceventError
from tests.batch.support import batch, rows
from tests.support import assert_same_events, events_in, noise_frames, read_events, save_frames


def stems(*inputs, outdir=None):
    return [clip.stem for clip in find_clips([*map(str, inputs)], outdir).clips]


def touch(folder, names):
    for name in names.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("a/x.MP4 a/x.txt a/._x.mp4 .cache/y.mp4 a/cover.jpg a/labels.npz", ["a/x"]),
        ("x.mp4 y.gif x.jpg y.jpg", ["x", "y"]),
        ("frames/0.png frames/1.png x.mp4 v1.2/0.png v1.2/1.png", ["frames", "v1.2", "x"]),
        ("ecd/images/0.png ecd/images/1.png ecd/images.txt", ["ecd"]),
        ("tum/rgb/0.png tum/rgb/1.png tum/rgb.txt tum/depth/0.png tum/depth/1.png", ["tum"]),
        ("vid2e/x.mp4 vid2e/fps.txt", ["vid2e"]),
        (
            " ".join(
                f"e/mav0/cam{n}/data{end}" for n in "01" for end in (".csv", "/0.png", "/1.png")
            ),
            ["e/mav0/cam0", "e/mav0/cam1"],
        ),
        (
            "k/times.txt " + " ".join(f"k/image_{n}/{k}.png" for n in "01" for k in "01"),
            ["k/image_0", "k/image_1"],
        ),
    ],
)
def test_trees(tmp_path, files, expected):
    touch(tmp_path, files)
    assert stems(tmp_path) == expected


def test_a_sequence_converts_as_with_convert_and_notices_an_edited_frame(tmp_path, out, run):
    sequence = save_frames(tmp_path / "in/seq/images", noise_frames(3)).parent
    (sequence / "images.txt").write_text("".join(f"{n / 7} images/{n}.png\n" for n in range(3)))
    batch(tmp_path / "in", out)
    assert_same_events(read_events(out / "seq.h5"), events_in(run(sequence)))
    assert batch(tmp_path / "in", out).skipped == 1
    save_frames(sequence / "images", noise_frames(1, seed=5))
    assert batch(tmp_path / "in", out).converted == 1
    (sequence / "images.txt").write_text("".join(f"{n / 9} images/{n}.png\n" for n in range(3)))
    assert batch(tmp_path / "in", out).converted == 1


def test_globs_files_links_and_the_output_folder(tmp_path):
    touch(tmp_path, "a/x.mp4 a/s.npz a/notes.txt b/[y].mp4 out/a/x.h5 out/preview.mp4")
    (tmp_path / "a/circle").symlink_to(tmp_path)
    assert stems(tmp_path, outdir=tmp_path / "out") == ["a/x", "b/[y]"]
    assert stems(tmp_path / "*/*.*", outdir=tmp_path / "out") == ["a/s", "a/x", "b/[y]"]
    assert stems(tmp_path / "b/[y].mp4") == ["[y]"]
    for nothing in ("*.avi", "missing"):
        with pytest.raises(FraceventError, match=nothing.strip("*")):
            stems(tmp_path / nothing)


def test_outputs_beside_their_inputs_are_not_taken_for_stacks(tree):
    assert batch(tree / "a/*", tree / "a").converted == 2
    assert batch(tree / "a/*", tree / "a").clips == 2


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("path,class,fps\né.mp4,x y,12.5\n", "utf-8"),
        ("sep=;\r\nPath;class;FPS;\r\né.mp4; x y;12,5;\r\n;;;\r\n", "cp1252"),
        ('class\tfps\tvideo\r"x y"\t12.5\té.mp4', "utf-16"),
    ],
)
def test_lists_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    [clip] = find_clips([str(tmp_path / "list.csv")]).clips
    assert (clip.path, clip.columns) == (tmp_path / "é.mp4", {"class": "x y"})
    assert clip.options == {"fps": "12.5"}


def test_a_quoted_cell_may_hold_a_line_break(tmp_path):
    (tmp_path / "list.csv").write_text('path;note\na.mp4;"one,\ntwo,"\nb.mp4;three\n')
    clips = find_clips([str(tmp_path / "list.csv")]).clips
    assert [clip.columns["note"] for clip in clips] == ["one,\ntwo,", "three"]


def test_rows_have_their_own_settings(tree, out, run):
    (tree / "list.csv").write_text(
        "path,max_frames,model.theta_on,output,class,interpolate\n"
        "a/one.mkv,4,0.3,cut/short,cat,2\na/one.mkv,,,,dog\nmissing.mkv,,,,\n"
    )
    report = batch(tree / "list.csv", out, overrides=["model.theta_on=0.6"])
    assert [row["clip"] for row in report.failures] == ["missing.mkv"]
    short = run(
        tree / "a/one.mkv", max_frames=4, interpolate="2", overrides=("model.theta_on=0.3",)
    )
    assert_same_events(read_events(out / "cut/short.h5"), events_in(short))
    whole = run(tree / "a/one.mkv", overrides=("model.theta_on=0.6",))
    assert_same_events(read_events(out / "a/one.h5"), events_in(whole))
    assert rows(out)["cut/short.h5"]["columns"] == {"class": "cat"}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("name\nx.mp4", "no column is named path"),
        ("path,fps\nx.mp4,fast", "line 2: --fps is 'fast'"),
        ("path,model.theta_on\nx.mp4,-1", "line 2: model.theta_on is '-1'"),
        ("path,model.theta\nx.mp4,1", "unknown key model.theta"),
        ("path,class\nx.mp4,a,b", "line 2 has more cells"),
        ('path,class\nx.mp4,a\ny.mp4,"b\nz.mp4,c', "line 3 opens a quote"),
        ("path,class\n,a", "line 2: the path is empty"),
        ("path,compress\nx.mp4,maybe", "true or false"),
        ("path,output\nx.mp4,../x", "not below OUTDIR"),
        ("path\nx.mp4\nx.avi", "line 2 and .*line 3 would both become"),
    ],
)
def test_a_bad_list_is_refused_before_any_work(tmp_path, out, text, complaint):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(FraceventError, match=complaint):
        batch(tmp_path / "list.csv", out)
    assert not out.exists()
