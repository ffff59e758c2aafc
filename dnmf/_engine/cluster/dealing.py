"""Which worker has which blocks and slices, and how long to wait for one, without Dask."""

import heapq
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from statistics import median

_EVEN = 0.7  # a thread with this share of the fastest thread's speed counts as its equal
_WORTH_MOVING = 0.2  # of a pass
_LEAST_GAIN_SECONDS = 0.05
_FIRST_DEADLINE_SECONDS = 20.0  # the first passes load libraries and kernels
_LEAST_DEADLINE_SECONDS = 5.0


def deal(owners: Sequence[str | None], speeds: Mapping[str, float], most: float) -> list[str]:
    """Each block's worker, so that all end together and as few blocks move as can be."""
    quota = Counter[str]()
    had = Counter(owners)
    ends = [(1 / speed, -had[worker], worker) for worker, speed in speeds.items()]
    heapq.heapify(ends)
    for _ in owners:
        _, _, worker = heapq.heappop(ends)
        quota[worker] += 1
        end = (quota[worker] + 1) / speeds[worker] if quota[worker] + 1 <= most else float("inf")
        heapq.heappush(ends, (end, quota[worker] - had[worker], worker))
    kept: list[str | None] = []
    for owner in owners:
        kept.append(owner if owner and quota[owner] else None)
        quota[owner or ""] -= kept[-1] is not None
    takers = (worker for worker in sorted(speeds) for _ in range(quota[worker]))
    return [owner or next(takers) for owner in kept]


def deal_slices(
    holders: Sequence[Sequence[str]], speeds: Mapping[str, float]
) -> list[tuple[str, ...]]:
    """Each slice's owner and twin, given the workers that have it now. Workers go by address.

    An owner's twin is the next worker in a ring that changes the host as often as it can.
    """
    owners = deal([each[0] if each else None for each in holders], speeds, float("inf"))
    ring = sorted(set(owners))
    if len(ring) == 1:
        ring += sorted(speeds.keys() - ring, key=speeds.__getitem__)[-1:]
    seen = Counter[str]()
    turns = {}
    for address in ring:
        host = address.rpartition(":")[0]
        turns[address] = seen[host]
        seen[host] += 1
    ring.sort(key=turns.__getitem__)
    twins = dict(zip(ring, ring[1:] + ring[:1], strict=True))
    return [(owner, twins[owner]) if len(ring) > 1 else (owner,) for owner in owners]


def is_worth_moving(
    old: Sequence[str], new: Sequence[str], speeds: Mapping[str, float], seconds: float
) -> bool:
    """Whether the new owners would make a pass clearly faster than the old ones.

    Moving blocks changes the order of sums, so a calm run must never do it.
    """
    before, after = (max(n / speeds[w] for w, n in Counter(each).items()) for each in (old, new))
    gain = 1 - after / before
    return gain > _WORTH_MOVING and gain * seconds > _LEAST_GAIN_SECONDS


class Pace:
    """A thread's speed as a share of the fastest thread's.

    It changes only when several passes agree.
    """

    def __init__(self) -> None:
        self.value = 1.0
        self._recent: deque[float] = deque(maxlen=3)

    def note(self, share: float, seconds: float) -> None:
        self._recent.append(1.0 if share > _EVEN else share)
        needed = 2 if seconds > 10 else 3
        if len(self._recent) >= needed:
            recent = list(self._recent)[-needed:]
            self.value = min(max(self.value, min(recent)), max(recent))


class PassTimes:
    """How long the last few passes took."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=5)

    def note(self, seconds: float) -> None:
        self._recent.append(seconds)

    @property
    def usual(self) -> float:
        return median(self._recent) if self._recent else 0.0

    @property
    def deadline(self) -> float:
        """The seconds after which a worker that sends no heartbeat has its blocks taken."""
        if len(self._recent) < 3:
            return max(3 * min(self._recent, default=0), _FIRST_DEADLINE_SECONDS)
        return max(3 * self.usual, _LEAST_DEADLINE_SECONDS)
