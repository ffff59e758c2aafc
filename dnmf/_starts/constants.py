"""The constants that steer a start, each with its reason.

They were tuned on real text, images and counts. `make quality` shows what a change to one does.
A *cost* is a number of entries, plus `Size.SOLVE_COST` r for the solve of each row.
"""

ROUNDING = 1e-8  # of ‖V‖²: a gain below this is lost in float32's sums
TOLERANCE = 3e-4  # of every fit of a sample; the sample's own error is larger than what this leaves


class Size:
    """How large a sample is, and when V gets one."""

    SOLVE_COST = 1.5  # a row's sweeps take about as long as so many entries for each component
    LEAST_LARGE = 8e6  # a pass over a cheaper V takes a few milliseconds, so no sample pays
    LEAST_SAMPLES_IN_V = 3  # with fewer, fitting the sample costs as much as the passes it saves
    LEAST_ROWS_TO_PAY = 20  # for each component; a sample that memory cuts below this misleads
    NEARLY_ALL = 1.5  # a V that is less than so many samples is taken whole

    # What a sample should have at least, for each component, to find V's components:
    COST = 60_000
    ROWS = 100
    ENTRIES_IN_A_COLUMN = 1.25  # of a sparse V, or most columns would not occur
    # A huge V that is not text gets a larger sample, since one pass costs more than the start.
    SHARE_OF_A_HUGE_V = 25  # one part in so many
    MOST_TIMES_THE_LEAST = 4  # beyond this the components no longer improve
    # Under KL a fit is slow to mend what a small sample has got wrong, so the sample is larger.
    TIMES_FOR_COUNTS = 4
    MOST_SHARE = 1 / 8  # of V, for text and counts, so that the start costs about two passes

    RARE_COLUMNS = 100  # for each component; among more, most are too rare to decide anything
    COMPONENTS_FOR_A_SPARE = 5  # a sample cannot rank the weakest fifth of the components


class Room:
    """What a sample may take of the memory, and what it holds while it is fitted."""

    SHARE = 1 / 12  # for one copy, so that all its copies and factors fit beside V's blocks
    COPIES = 4  # as drawn, scaled, narrowed, and split for a race
    COPIES_OF_ITS_ROWS_FACTOR = 4  # the factor, its extrapolation, and the next of each
    COPIES_OF_THE_OTHER_FACTOR = 8  # the same, with the products and the SVD's bases
    FOR_ROWS_OF_TEXT = 0.6  # with their factor, which is gone before V's own is made
    FOR_COLUMNS_OF_TEXT = 1 / 32  # for one copy of their factor
    WORTH_RETURNING = 32 << 20  # bytes; for less, asking the allocator costs more than it frees


class OnTheCluster:
    """When the workers fit the sample, given that they solve W."""

    LEAST_SECONDS = 3.0  # of a core; a shorter start gains less than its sessions cost
    ROOM = 0.75  # of a worker, for the steps on text that need all rows at once
    # What a start takes, in passes over its sample at the widest rank:
    PASSES_ON_TEXT = 2.5  # where most of the factors is zero
    PASSES = 20


class Text:
    """The sample of a thin, sparse V, and its fit from greedily picked terms."""

    MOST_DENSITY = 0.02  # a denser V has no terms that stand for one topic each
    LEAST_TERMS = 5  # for each component, to pick among
    MOST_TERMS_FOR_A_DOCUMENT = 10  # a wider V probably has its documents as columns

    LEAST_ROWS = 40_000  # fewer short documents hold too few pairs of terms
    WANTED_ROWS = 2500  # for each component, if V has enough
    FEW_ROWS = 30  # for each component, even if that is much of V
    TOO_FEW_ROWS = 5  # for each component; if memory leaves fewer, an SVD does better

    MOST_COLUMNS = 60_000  # rarer terms do not recur in a sample
    LEAST_COLUMNS = 20  # for each component, however little memory there is
    RECURRING = 8  # as many terms are fitted as occur in at least so many sampled rows,
    FITTED_TERMS = 100  # but at least so many for each component

    PICKS = 1.5  # for each component; merging keeps the best of them
    MORE_PICKS = 35  # at a low rank, where one wrong pick matters most
    MOST_SPARES = 5  # each makes the first pass over V wider
    ITERATIONS = 3, 2, 2  # at each stage from the widest rank to r; V's own passes do the rest
    LEAST_CHANGE = 0.03  # of a row's sweeps, which can be rough here

    LEADING_LINES = 0.02  # their share of the squares tells terms from documents
    WEAK = 0.1  # the quantile of the components' weights that a missed topic is compared with
    CLEARLY_MISSED = 0.003  # of what is explained; then a race is worth its cost


class Greedy:
    """Greedy column selection."""

    PROBES = 40  # random vectors, which estimate a gain to about a fifth
    OVERESTIMATE = 1.5  # of the largest of many such estimates
    LEAST_CANDIDATES = 1500  # their Gram matrix is still cheap, and holds most good picks
    CANDIDATES_FOR_A_PICK = 3  # at a high rank, since picks from one topic displace each other
    MOST_ROUNDS = 24  # each takes two products with the sample
    TRIED_TOGETHER = 32  # columns whose gains one matrix product brings up to date

    MOST_PAIRS_FOR_AN_ENTRY = 100  # longer rows would make the Gram matrix dearer than the fit
    NEGLIGIBLE = 0.02  # of a component's largest entry; dropping these keeps H mostly zero

    SPANNED = 1e-4  # of a column's squares; the picks span a column that has less left
    MOSTLY_SPANNED = 0.1  # dividing an estimate by less than this would magnify its noise
    ROUNDING = 1e-6  # of the largest eigenvalue, in float32

    POWER_ITERATIONS = 2  # enough to tell a missed topic from noise
    ROWS_TO_PROBE = 20_000  # which show a broad topic as well as all rows do
    ROWS_FOR_A_COMPONENT = 200  # at a high rank


class Race:
    """Rival starts on a sample, or on all of a small V."""

    LEAST_WORK = 5e5  # cost times r; below this the time is Python's, and a race multiplies it
    RANKS = (2, 1.5, 1)  # times r. Each wins on some matrices, so they take turns.
    MOST_CANDIDATES = 6  # the best of more is seldom better
    HIGH_RANK = 50  # from here on, the many components even out the luck of each
    ITERATIONS = 8  # at the higher rank and again at r; the order of the rivals is clear by then
    TOLERANCE = 1e-4  # rivals differ by less than the sample's usual tolerance
    SVD_ROUNDS = 2  # a rough SVD makes the rivals differ more

    # The work that the race may do, in passes over V. A fit of a small V takes many more passes.
    PASSES_OVER_A_LARGE_V = 2.0
    PASSES_OVER_A_MIDDLING_V = 12.0
    PASSES_OVER_A_SMALL_V = 24.0
    DENSE_COST = 1 / 4  # of an entry, in non-zeros, since BLAS is so much faster

    HELD_OUT = 1 / 8  # of the rows; a winner on rows that it has not seen needs fewer passes
    LEAST_HELD_OUT = 10  # rows for each component; with fewer, the fitted rows judge
    HEAVY_ROWS = 0.93  # of a sparse sample's squares; the other rows cost sweeps and decide little
    INFORMATIVE = 0.95  # of the singular vectors' squares, which the race's columns hold
    LEAST_LINES = 50  # rows and columns for each component, which the race keeps in any case


class Refinement:
    """Iterations on the whole sample."""

    AFTER_A_NARROW_RACE = 1  # gives the columns that the race left out their values
    MOST = 200  # only a fit that does not converge gets there
    SMOOTHING = 0.01  # of H's mean, added everywhere; such updates are slow to leave a zero


class Revision:
    """Looking in the first pass for heavy rows that the sample has missed."""

    WORST_ROWS = 256  # that the pass keeps; a missed component has a few heavy rows among them
    APART_PRIORITY = 10  # no iteration lowers the error of a row that no component reaches
    MOST = 2  # each costs a pass
    MOST_TRIALS = 5  # components that one revision looks for
    POWER_ITERATIONS = 6  # for each of those, from the worst row
    NEGLIGIBLE = 1e-3  # of the error; a smaller gain is not worth another pass


class Ridge:
    """The choice of a ridge on held-out entries, where most entries are missing."""

    HELD_OUT = 0.1  # of the sample's entries
    LEAST_HELD_OUT = 5  # fewer tell nothing, so a middling ridge is taken
    # Times a typical entry. The steps are small where ratings have their best ridge.
    TRIED = tuple(2.0**-power for power in (4, 5, 6, 7, 9, 11, 13, 15))
    ITERATIONS = 4  # for each, which goes on from the fit under the one before
    MULTIPLICATIVE_ITERATIONS = 10  # since those updates are slower
    CLEARLY_WORSE = 1.005  # times the lowest error; the search ends there
    MOST_ITERATIONS = 100  # of a weighted sample's fit, whose iterations are dear


class Renewal:
    """Making room for new components beside those of an earlier result."""

    CLEARLY_MORE = 1.25  # times an earlier component's worth, so that topics do not flicker
    CANDIDATES = 8  # in a round, beside those that a higher rank needs
    MOST_ROUNDS = 4  # another follows only if most of a round's candidates have won
    LEAST_GAIN = 3e-4  # of the explained share, or of the unexplained one if that is less
    ITERATIONS_ON_A_LARGE_SAMPLE = 3  # the passes over V do the rest
    ITERATIONS_ON_A_SMALL_V = 20  # where they are cheap
    MULTIPLICATIVE_SLOWNESS = 4  # times as many under another loss


class Known:
    """Putting known components, or seeded ones, into a start."""

    ALIKE = 0.25  # a cosine; topics on different subjects have less
    ITERATIONS_ON_A_LARGE_SAMPLE = 6  # in which the free components make way


class Nndsvd:
    """The start from an SVD."""

    POWER_ITERATIONS = 5  # text has a flat spectrum; with fewer, the seed decides the minimum
