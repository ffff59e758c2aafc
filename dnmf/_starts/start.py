"""A start, as a call holds it once `init` is checked."""

from dataclasses import dataclass, replace
from functools import partial

from numpy.typing import NDArray

from dnmf._engine.demand import Demand
from dnmf._loop.problem import Problem
from dnmf._loop.run import Begin
from dnmf._loop.stopping import Stop
from dnmf._session.model import digest_of
from dnmf._starts.known import all_known, with_known
from dnmf._starts.random import random_factors
from dnmf._starts.sample.renewal import RenewedStart
from dnmf._starts.sample.start import SampleStart
from dnmf._starts.svd import nndsvd

# The starts that need nothing but passes over V. A new one is a file and a line here.
PLAIN_STARTS: dict[str, Begin] = {
    "nndsvd": partial(nndsvd, fill=False),
    "nndsvda": partial(nndsvd, fill=True),
    "random": random_factors,
}
SAMPLED_STARTS = ("sample", "race")  # which differ in the default stop that follows
START_NAMES = (*SAMPLED_STARTS, *PLAIN_STARTS)


@dataclass(frozen=True)
class Start:
    """How the first run of a call begins."""

    name: str  # one of START_NAMES, "given" for a pair (W, H), or "result"
    begin: Begin
    arrays: tuple[NDArray, ...] = ()  # that the user gave
    sampler: SampleStart | None = None  # draws rows of V, to begin from or to choose a ridge on
    as_in_scikit_learn: bool = False
    stored_digest: str | None = None  # in place of that of `arrays`

    @property
    def begins_from_sample(self) -> bool:
        return self.name in SAMPLED_STARTS

    @property
    def is_raced(self) -> bool:
        """Whether rival starts are tried on the sample."""
        return self.begins_from_sample and self.sampler is not None and self.sampler.has_rivals

    @property
    def needs_sample(self) -> bool:
        """Whether the first run looks at the sample to begin."""
        return self.begins_from_sample or isinstance(self.sampler, RenewedStart)

    def stop(self, given: Stop) -> Stop:
        """The stop of runs from this start. On a large V a result stands for a sample's fit."""
        is_like_a_sample = isinstance(self.sampler, RenewedStart) and self.sampler.size.is_large
        return given.after("sample" if is_like_a_sample else self.name)

    @property
    def keeps_order(self) -> bool:
        """Whether the components keep their numbers, as those of an earlier result do."""
        return self.name == "result" or (self.name == "given" and self.as_in_scikit_learn)

    def begins(self, problems: list[Problem]) -> list[Begin]:
        """How each run begins. After the first they are random, or draw anew on the sample."""
        others = self.begin if self.begins_from_sample else random_factors
        begins = [self.begin] + [others] * (len(problems) - 1)
        known = problems[0].fixed_count
        if known == problems[0].r:
            return [all_known] * len(problems)
        if not known:
            return begins
        return [
            partial(
                with_known,
                begin=begin,
                keeps_places=bool(self.arrays) and index == 0,
                keeps_w=self.name == "given" and index == 0,
            )
            for index, begin in enumerate(begins)
        ]

    def renamed(self, name: str, needs_ridge: bool) -> "Start":
        """The start of that name, for going on with a stored run that began so."""
        if name in PLAIN_STARTS:
            return Start(name, PLAIN_STARTS[name], sampler=self.sampler if needs_ridge else None)
        return Start(
            name,
            self.begin,
            sampler=self.sampler if self.begins_from_sample or needs_ridge else None,
        )

    def demand(self, of_runs: Demand) -> Demand:
        """The runs' demand for memory, with room for the sample or the given factors."""
        of_runs = replace(of_runs, given_copies=int(bool(self.arrays)))
        if not self.sampler:
            return of_runs
        return replace(of_runs, start_bytes=self.sampler.size.nbytes, turns_blocks=False)

    def digest(self) -> str:
        """What a run's identity records of its start."""
        if self.stored_digest:
            return self.stored_digest
        return f"{self.name}:{digest_of(*self.arrays)}" if self.arrays else self.name
