"""The one way from text to a matrix.

| stage | file | runs on |
|---|---|---|
| read: files or objects to blocks of documents | `reading/` | the client, or the workers |
| further stages, such as excerpts | `stages.py` | threads, processes or workers |
| split: a text to its terms | `analyzer.py` | the same |
| boilerplate, copies and phrases | `passages.py`, `copies.py`, `phrases.py` | the same |
| count: a batch's terms to rows of counts | `counting.py` | the same |
| choose: the terms that stay | `choosing.py`, `vocabulary.py` | threads, or the workers |
| weigh and write: counts to values | `weighting.py`, `counted.py` | the same |

`learned.py` first finds the passages and phrases in a sample, which `sampling.py` draws.

The terms can be chosen only when all documents are counted. Until then the counts wait on a shelf,
as `runs.py` puts them: in a temporary file, or beside the matrix if the workers have read the text.

A corpus that grows uses `Pipeline.counted`, and stores the counts. Its terms are chosen at each
commit, and it is weighed when it is read.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import warn
from dnmf._files.files import File
from dnmf._store.crew import Crew
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter, new_matrix
from dnmf._store.vectorizer import KnownVocabulary, write_learned
from dnmf._text.counted import CountedCorpus, weighed_rows
from dnmf._text.counting import Counter
from dnmf._text.learned import Learned
from dnmf._text.notes import ReadingNotes
from dnmf._text.reading.finding import CorpusFile, MayRepeat, as_paths, find_files
from dnmf._text.reading.options import TextOptions
from dnmf._text.recipe import Recipe
from dnmf._text.sampling import Sampler
from dnmf._text.stages import stages_for
from dnmf._text.strings import Strings
from dnmf._text.vocabulary import TermColumns, choose
from dnmf._text.weighting import inverse_frequencies, weighted_frequencies
from dnmf._types import Json
from dnmf._workers.phases import count_bytes, phase
from dnmf._workers.progress import progress_of, running_total
from dnmf._workers.resources import Resources

_MANY_EMPTY = 0.2  # of the rows


@dataclass(frozen=True)
class TextSource:
    """The text of a call, and how to read it."""

    objects: Any  # the documents, unless there are `paths`
    paths: list[str] | None
    options: TextOptions
    template: File  # has the encoding and the storage options of the files
    excerpts: int = 0  # the characters to keep of each document
    may_repeat: bool = False  # whether the objects may begin with some that were added before

    @classmethod
    def of(cls, source: Any, options: TextOptions, template: File, excerpts: int = 0) -> Self:
        may_repeat = isinstance(source, MayRepeat)
        paths, objects = as_paths(source.source if may_repeat else source)
        return cls(objects, paths or None, options, template, excerpts, may_repeat)

    def files(self, may_be_none: bool = False) -> list[CorpusFile] | None:
        """The files that hold documents. None if the documents are Python's objects."""
        if self.paths is None:
            return None
        return find_files(self.paths, self.template, self.options, may_be_none)


@dataclass(frozen=True)
class Pipeline:
    """Takes one source of text through all stages."""

    source: TextSource
    recipe: Recipe
    dtype: np.dtype
    resources: Resources
    progress: bool | None = False
    known: KnownVocabulary | None = None  # whose terms and idf are used instead of chosen ones

    def write(self, target: Location, overwrite: bool = False) -> None:
        """Write the matrix as a store."""
        files = self.source.files()
        with Crew(self.resources) as crew, new_matrix(target, overwrite) as writer:
            with self.counted(files, writer.location, crew) as corpus:
                n = corpus.row_count()
                if columns := self._known_columns(corpus):
                    too_common = self.known.vectorizer.too_common if self.known else None
                else:
                    columns, too_common = self._chosen_columns(corpus, writer)
                for names in columns.terms.lists():
                    writer.names["var"].extend(names)
                writer.add_column("idf", columns.idf)
                shape = n, len(columns.terms)
                with phase("write matrix", self.progress):
                    corpus.write(corpus.weighed(columns), writer, shape)
            learned = corpus.learned
            write_learned(writer.location / "var", learned.packed() if learned else None)
            writer.finish(shape, vectorizer=self.stored_recipe(learned, too_common))
        warn_of_empty_rows(writer.empty_rows, n)

    def stored_recipe(self, learned: Learned | None, too_common: list[str] | None) -> Json:
        found = {
            "learned": learned and learned.summary,
            "too_common": too_common,
            "excerpts": self.source.excerpts or None,
        }
        return self.recipe.stored | {name: x for name, x in found.items() if x is not None}

    def in_memory(self) -> sp.csr_array:
        """The matrix over the known terms, without names. It is made on this machine."""
        with (
            Crew(replace(self.resources, is_local=True)) as crew,
            self.counted(self.source.files(), None, crew) as corpus,
        ):
            n = corpus.row_count()
            columns = self._known_columns(corpus)
            assert columns
            batches = (rows for run in corpus.runs for rows in weighed_rows(columns, run.counts))
            matrix = sp.vstack(list(batches), format="csr")
        warn_of_empty_rows(int(np.count_nonzero(np.diff(matrix.indptr) == 0)), n)
        return matrix

    @contextmanager
    def counted(
        self,
        files: list[CorpusFile] | None,
        target: Location | None,
        crew: Crew,
        may_lack_fields: bool = False,
        learned: Learned | None = None,
    ) -> Iterator[CountedCorpus]:
        """Count these files, or else the source's objects, for a matrix at the target.

        `learned` is from earlier text of the same corpus.
        """
        source = self.source
        analyzer = self.recipe.analyzer
        sampler = None
        if self.known and (packed := self.known.vectorizer.learned) is not None:
            learned = Learned.unpacked(packed, self.known.vectorizer.recipe["learned"])
        elif analyzer.drop_boilerplate or (analyzer.phrases and not learned):
            sampler = Sampler.within(crew, source.options, stages_for(analyzer, excerpts=0))
        counter = Counter(analyzer, stages_for(analyzer, source.excerpts), learned=learned)
        nbytes = sum(member.size for member in files or ())
        unit = "B" if files else "document"
        notes = ReadingNotes(absent={} if may_lack_fields else None)
        with ExitStack() as stack:
            corpus = CountedCorpus(counter, source.options, notes, target, crew, stack, sampler)
            with (
                phase("count"),
                progress_of(self.progress, "vectorize", nbytes or None, unit) as show,
            ):
                count_bytes(nbytes)
                if files is None:
                    corpus.add_objects(source.objects, running_total(show))
                else:
                    corpus.add_files(files, running_total(show))
            notes.check()
            yield corpus

    def _known_columns(self, corpus: CountedCorpus) -> TermColumns | None:
        if self.known is None:
            return None
        terms = Strings.of(np.asarray(self.known.terms).tolist())
        return self._columns(terms, self.known.vectorizer.idf, corpus.learned)

    def _chosen_columns(
        self, corpus: CountedCorpus, writer: MatrixWriter
    ) -> tuple[TermColumns, list[str]]:
        """Choose the terms, and tell the writer how often they occur. Give the too common too."""
        assert self.recipe.limits
        n = corpus.row_count()
        with phase("choose terms", self.progress):
            terms, frequencies, left_out = choose(
                corpus.tallies, n, self.recipe.limits, corpus.bench
            )
        corpus.note_copies(left_out.families)
        writer.set_frequencies(weighted_frequencies(frequencies, self.recipe.stored))
        idf = inverse_frequencies(frequencies.nonzeros, n)
        return self._columns(terms, idf, corpus.learned), left_out.too_common

    def _columns(self, terms: Strings, idf: NDArray, learned: Learned | None) -> TermColumns:
        weighting = self.recipe.weighting
        families = learned.families if learned and weighting.has_idf else None
        return TermColumns(terms, weighting, idf, self.dtype, families)


def warn_of_empty_rows(count: int, n: int) -> None:
    if n and count >= _MANY_EMPTY * n:
        warn(
            f"{count:,} of {n:,} documents have no terms, so their rows are empty. "
            "Check min_df, max_df, stop_words and how the text is split into words."
        )
