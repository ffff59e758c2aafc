"""Which random numbers serve what. Each purpose has a stream of its own."""

from enum import IntEnum, unique
from typing import NamedTuple

import numpy as np


@unique
class Stream(IntEnum):
    """The numbers decide every seeded result, so they never change."""

    RANDOM_W = 0
    RANDOM_H = 1
    SVD_TEST_MATRIX = 2
    REVIVAL_OF_W = 3
    REVIVAL_OF_H = 4
    FOLDS = 5
    SAMPLE = 6
    HELD_OUT_OF_A_RACE = 7
    NNDSVD_JITTER = 8
    SAMPLE_OF_A_CONSENSUS_START = 9
    GAINS_OF_COLUMNS = 10
    ROWS_OF_FAMILIES = 11


class Seed(NamedTuple):
    """The seed of one run."""

    given: int = 0  # the user's
    start: int = 0  # which of a call's starts this run has

    def key(self, stream: Stream, *more: int) -> np.uint64:
        return stream_key(self.given, self.start, stream, *more)


def stream_key(*labels: int) -> np.uint64:
    """A key for `fill_uniform`, to the stream of numbers that these labels name."""
    return np.random.SeedSequence(list(map(int, labels))).generate_state(1, np.uint64)[0]
