"""A bright block that slides over a dark ground, with its true labels."""

import struct

import cv2
import numpy as np
from PIL import Image

from tests.support import save_frames

WIDTH, HEIGHT = 64, 48
SIDES, STEP = np.array([14, 10]), np.array([2, 1])
PALETTE = [0, 0, 0, 10, 20, 30, 40, 50, 60, 200, 100, 0]
OBJECT = 3  # its id in the masks


def corner(move):
    return np.array([12, 14]) + move * STEP


def block(move, ground, value):
    picture = np.full((HEIGHT, WIDTH), ground, np.uint8)
    (x, y), (w, h) = corner(move), SIDES
    picture[y : y + h, x : x + w] = value
    return picture


def pictures(moves):
    return np.stack([block(move, 40, 220) for move in moves])


def save_masks(folder, masks, name="{}.png"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, ids in enumerate(masks):
        image = Image.fromarray(np.ascontiguousarray(ids))
        image.putpalette(PALETTE)
        image.save(folder / name.format(number))
    return folder


def true_flow(move, later):
    """[height, width, x or y]"""
    return (block(move, 0, 1)[..., None] * STEP * (later - move)).astype(np.float32)


def save_flo(path, vectors):
    path.parent.mkdir(parents=True, exist_ok=True)
    head = struct.pack("<fii", 202021.25, *vectors.shape[1::-1])
    path.write_bytes(head + vectors.astype("<f4").tobytes())


def save_pfm(path, vectors):
    path.parent.mkdir(parents=True, exist_ok=True)
    height, width = vectors.shape[:2]
    stored = np.dstack([vectors, np.zeros((height, width))])[::-1].astype("<f4")
    path.write_bytes(b"PF\n%d %d\n-1.0\n" % (width, height) + stored.tobytes())


def save_flow_png(path, vectors, steps, valid=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    stored = np.dstack([vectors * steps + 2**15, np.broadcast_to(valid, vectors.shape[:2])])
    cv2.imwrite(str(path), stored[..., ::-1].astype(np.uint16))


def load_dsec(folder):
    """Flows shaped [n, height, width, x or y], their validity, and their spans in microseconds."""
    files = sorted((folder / "forward").iterdir())
    stored = np.stack([cv2.imread(str(file), cv2.IMREAD_UNCHANGED)[..., ::-1] for file in files])
    spans = np.loadtxt(folder / "forward_timestamps.txt", np.int64, delimiter=",", ndmin=2)
    return (stored[..., :2].astype(float) - 2**15) / 128, stored[..., 2] == 1, spans


def mot_rows(moves, track=7):
    corners = (corner(move) + 1 for move in moves)
    return [f"{n},{track},{x},{y},14,10,1,3,1.0" for n, (x, y) in enumerate(corners, 1)]


def make_sequence(folder, count=6):
    """In MOT's layout, at 25 frames a second."""
    save_frames(folder / "img1", pictures(range(count)), "{:06d}.png")
    (folder / "gt").mkdir()
    (folder / "gt" / "gt.txt").write_text("\n".join(mot_rows(range(count))) + "\n")
    (folder / "seqinfo.ini").write_text(
        f"[Sequence]\nname=x\nimDir=img1\nframeRate=25\nimWidth={WIDTH}\nimHeight={HEIGHT}\n"
    )
    return folder


def geometry_of(boxes):
    return np.column_stack([boxes[name] for name in "xywh"])


def share_inside(events, boxes):
    """Of the events, those in the box before or after them."""
    later = np.clip(np.searchsorted(boxes["t"], np.rint(events.t * 1e6)), 1, len(boxes) - 1)
    places = np.column_stack([events.x, events.y])
    inside = np.zeros(len(events), bool)
    for box in (geometry_of(boxes[later - 1]), geometry_of(boxes[later])):
        inside |= ((places + 1 > box[:, :2]) & (places < box[:, :2] + box[:, 2:])).all(1)
    return inside.mean()
