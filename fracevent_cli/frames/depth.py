"""Refuses frames whose values show that their white is not where their type has it."""

from contextlib import closing

import numpy as np

from fracevent_cli.frames.intensity import stated_bits, without_alpha
from fracevent_cli.frames.source import Ambiguous, Picture, Seeker

_USED_16_BIT_RANGE = 2**14  # sensors of up to 14 bits are commonly stored in 16
_BRIGHTEST_FLOAT = 4  # a filter's overshoot and mild highlights stay below it
_SAMPLES = 32


class DepthCheck:
    """`name` is the input's. It is for inputs whose depth the user has not stated."""

    def __init__(self, name: str, checks_floats: bool = True) -> None:
        self._name, self._checks_floats = name, checks_floats
        self._peak_of_16_bits = 0

    def see(self, picture: Picture) -> None:
        """One frame can show that floats are too bright, but only all that 16 bits are too dark."""
        if not self._is_open(picture):
            return
        try:
            peak = without_alpha(picture.values).max()
        except ValueError:  # the preparer says what is wrong with this picture
            return
        if picture.values.dtype.kind != "f":
            self._peak_of_16_bits = max(self._peak_of_16_bits, int(peak))
        elif _BRIGHTEST_FLOAT < peak < np.inf:
            raise Ambiguous(
                f"{self._name}: its floats reach {peak:g}, and 1 counts as white. If white is 255, "
                "add --bit-depth 8. If they are linear light, add --tone linear."
            )

    def finish(self, among: str = "") -> None:
        peak = self._peak_of_16_bits
        if 0 < peak < _USED_16_BIT_RANGE:
            likely = max(peak.bit_length() + peak.bit_length() % 2, 8)
            raise Ambiguous(
                f"{self._name}: its 16-bit values reach only {peak} of 65535{among}. If they have "
                f"{likely} bits, add --bit-depth {likely}. If the scene is dark, add "
                "--bit-depth 16."
            )

    def wants_samples(self, first: Picture) -> bool:
        self.see(first)
        return self._is_open(first)

    def judge_by_samples(self, seeker: Seeker | None) -> None:
        """Refuse before any work is done, if frames from all over the input can be read."""
        if seeker is None or seeker.moments is None:
            return
        count, is_whole = len(seeker.moments), True
        for number in np.unique(np.linspace(0, count - 1, _SAMPLES, dtype=int)):
            wanted = np.array([number])
            with closing(seeker.pictures(wanted, seeker.moments[wanted, 1])) as pictures:
                picture = next(pictures, None)
            if picture is None:
                is_whole = False
            elif not self.wants_samples(picture):
                return
        if is_whole:
            self.finish(f" in {_SAMPLES} sampled frames" if count > _SAMPLES else "")

    def _is_open(self, picture: Picture) -> bool:
        if picture.values.dtype.kind == "f":
            return self._checks_floats and picture.curve != "linear"
        return stated_bits(picture) == 16 and self._peak_of_16_bits < _USED_16_BIT_RANGE
