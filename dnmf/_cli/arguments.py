"""Commands and their flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any, NoReturn

from dnmf._cli import preparing
from dnmf._errors import InputError
from dnmf._version import __version__


@dataclass(frozen=True)
class Flag:
    """A setting. One that is not given is left out, so that the function's own default holds."""

    name: str
    kind: Callable[[str], Any]
    help: str
    aliases: tuple[str, ...] = ()


class Repeated(list[str]):
    """The values of a flag that may be given several times."""


def json_object(text: str) -> Any:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise InputError("Expected a JSON object.")  # the text is not repeated: it may be a secret
    return value


def weights(text: str) -> Any:
    if text.lstrip().startswith("{"):
        return json_object(text)
    return {
        name.strip(): float(value) for name, value in (each.split("=") for each in text.split(","))
    }


def count_or_share(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


def index_base(text: str) -> Any:
    return int(text) if text.isdecimal() else text


def loss(text: str) -> str | float:
    return text if text.isalpha() else float(text)


def ranks(text: str) -> list[int]:
    if ":" in text:
        first, last, *step = map(int, text.split(":"))
        return list(range(first, last + 1, *step[:1]))
    return [int(each) for each in text.split(",") if each]


def rank_or_ranks(text: str) -> int | list[int]:
    return ranks(text) if "," in text else int(text)


def ids(text: str) -> list[int]:
    return [int(each) for each in text.split(",")]


def by_id(text: str) -> tuple[int, str]:
    number, value = text.split("=", 1)
    return int(number), value


def shape(text: str) -> list[int]:
    return [int(side) for side in text.replace("x", ",").split(",")]


OVERWRITE = Flag("overwrite", bool, "replace what dnmf stored there before")
STORAGE = Flag("storage_options", json_object, "options for fsspec, as JSON")
MEMORY = Flag("memory_limit", str, "budget of each process, such as 4GB")
PROGRESS = Flag("progress", bool, "show progress (default)")
CLIENT = Flag("client", str, "a Dask scheduler's address (default: $DASK_SCHEDULER_ADDRESS)")
DTYPE = Flag("dtype", str, "float32 or float64")
RANK = Flag("rank", int, "number of components", ("-r", "--r"))
INNER_SOLVES = Flag("inner_solves", str, "auto (default), client or workers")
SOLVER = Flag(
    "solver",
    str,
    "e-hals (default), a-hals, hals, e-mu (default for other losses), a-mu, mu, a-pg, pg, "
    "direct-pg, bpp, active-set, newton, additive or gz",
)
LOSS = Flag("loss", loss, "frobenius (default), kl, is, or a number β")
MISSING = Flag("missing", str, "nan or absent: the entries that are left out")
NEGATIVE = Flag("allow_negative", bool, "take negative entries, such as noise around zero")
PREPARE = Flag(
    "prepare",
    preparing.settings,
    "weigh and choose as V is read, such as weighting=tfidf,min_df=5,filters=year>=2000",
)
DATES = [
    Flag("day_first", bool, "whether 03/11/2023 is in November (default: as its column tells)"),
    Flag("time_zone", str, "whose days and months count, such as Europe/Zurich (default: UTC)"),
]
ENTRIES = [
    MISSING,
    Flag("entry_weights", str, "a store or file of weights: like V, or one row or column"),
    NEGATIVE,
]
METHOD = [
    LOSS,
    SOLVER,
    Flag("seed", int, "for the start (default: 0)"),
    Flag("n_init", int, "number of starts"),
    Flag("max_iter", int, "limit on iterations"),
    Flag("tol", float, "tolerance of the stopping rule; 0 runs to a limit"),
    Flag("penalty", weights, "such as l1_w=0.1,l1_h=0.1,l2_w=0,l2_h=0"),
    DTYPE,
]
EXECUTION = [
    CLIENT,
    INNER_SOLVES,
    MEMORY,
    Flag("wait_for_workers", int, "number of workers to wait for (default: 1)"),
    Flag("cluster_timeout", float, "seconds to wait for scheduler and workers (default: 120)"),
    PROGRESS,
    STORAGE,
]
FIT = [
    Flag("rank", rank_or_ranks, "number of components; or a tree's, such as 12,200", RANK.aliases),
    Flag("output", str, "Zarr store for the result and its checkpoints", ("-o",)),
    Flag(
        "init", str, "sample, race, nndsvd, nndsvda, random, a result's path, or with --run: latest"
    ),
    *METHOD,
    PREPARE,
    *ENTRIES,
    Flag("fixed", str, "a store, file or result with known components as its rows"),
    Flag("seed_terms", json_object, 'topics that are named in advance: {"name": ["term", …]}'),
    Flag("max_time", float, "limit in seconds"),
    Flag("stop", str, "progress, projected-gradient, residual or kkt"),
    Flag("balance", float, "restore ‖w‖/‖h‖ to this after each iteration"),
    *EXECUTION,
    OVERWRITE,
    Flag("checkpoint_every", float, "seconds between checkpoints (default: 120)"),
    Flag("run", str, "this run's name; OUTPUT is then a series of runs"),
    Flag("keep", int, "with --run: finished runs to keep (default: all)"),
    Flag(
        "text", str, "first add what is new in this folder or bucket to INPUT, a corpus that grows"
    ),
    Flag("vectorize", json_object, "with --text: settings of `dnmf vectorize`, as JSON"),
    Flag("edits", str, "a TOML file with all names, merges, splits and hidden topics"),
    Flag("report", str, "afterwards write the report to this HTML file"),
    Flag("model", str, "afterwards write the tagger's model to this file"),
    Flag("assignments", str, "afterwards write each document's topics to this .parquet or folder/"),
    *DATES,
    Flag("log_format", str, "text (default) or json"),
    Flag("summary", str, "file for a JSON summary, written however the run ends"),
]
_NOT_FOR_CONSENSUS = (
    "rank",
    "seed_terms",
    "edits",
    "run",
    "keep",
    "init",
    "n_init",
    "checkpoint_every",
    "text",
    "vectorize",
    "report",
    "model",
    "assignments",
    "day_first",
    "time_zone",
)
FILE_FORM = [
    Flag("encoding", str, "such as cp1252 (default: detected)"),
    Flag("delimiter", str, "between fields (default: detected)"),
    Flag("quoted", bool, "whether quotes enclose fields (default)"),
    Flag("decimal", str, "the decimal mark, '.' or ','"),
    Flag("id_column", str, "the column that names the rows"),
]
WRITING = [DTYPE, OVERWRITE, MEMORY, PROGRESS, STORAGE]
TOKENIZER = Flag("tokenizer", str, "a function from a text to its terms, as module:function")
TEXT_FORMAT = Flag(
    "format",
    str,
    "files, lines, jsonl, json, csv, parquet, arrow, wet, wikiextractor, html, eml or mbox",
)
TEXT_COLUMN = Flag(
    "text_column", str, "the text's column or dotted path; repeat it to join several"
)
METADATA = Flag("metadata", str, "columns to keep, such as date,author; or all")
RAW_TEXT = [
    Flag("as_text", bool, "INPUT is the text itself, and no path"),
    TEXT_FORMAT,
    TEXT_COLUMN,
    *(flag for flag in FILE_FORM if flag.name in ("id_column", "encoding")),
    TOKENIZER,
]
STAGES = [
    Flag("strip_markup", bool, "take out tags, entities, URLs and mail addresses"),
    Flag("drop_boilerplate", bool, "leave out licences, signatures and footers; discount copies"),
    Flag("phrases", bool, "take words that belong together as one term"),
]
VECTORIZE = [
    Flag("weighting", str, "tfidf (default), counts, or topics, which gives the best topics"),
    Flag("min_df", count_or_share, "fewest documents for a term: a count or a share (default: 2)"),
    Flag("max_df", count_or_share, "most documents for a term (default: 0.8)"),
    Flag("max_features", int, "keep the most frequent terms"),
    Flag(
        "stop_words",
        str,
        "a language (default: english), none, or a file with a word on each line; may be repeated",
    ),
    Flag("ngram_range", ranks, "such as 1,2"),
    Flag("lowercase", bool, "lower the case (default)"),
    Flag("token_pattern", str, "a regular expression for a token"),
    TOKENIZER,
    Flag("sublinear_tf", bool, "use 1 + log(count)"),
    *STAGES,
    Flag("like", str, "take vocabulary and weighting from this matrix or result"),
    Flag("append", bool, "TARGET is a corpus that grows: add only what is new"),
    TEXT_FORMAT,
    TEXT_COLUMN,
    METADATA,
    Flag("excerpts", int, "characters of each document to keep"),
    *FILE_FORM,
    CLIENT,
    *WRITING,
]
_NOT_FOR_DISCOVER = (
    *("output", "init", "prepare", "missing", "entry_weights", "allow_negative", "fixed", "run"),
    *("keep", "overwrite", "text", "vectorize", "report", "model", "like", "append", "weighting"),
    *("max_features", "excerpts", "inner_solves", "metadata", *(flag.name for flag in STAGES)),
)
DISCOVER = [
    Flag("output", str, "folder for the corpus, the runs, the model and the report", ("-o",)),
    Flag("run", str, "this run's name (default: numbered)"),
    Flag("keep", int, "finished runs to keep (default: all)"),
    Flag("weighting", str, "topics (default), tfidf or counts"),
    Flag("max_features", int, "keep the most frequent terms (default: 100000)"),
    Flag("excerpts", int, "characters of each document to keep (default: 300)"),
    Flag("inner_solves", str, "workers (default), client or auto"),
    Flag("metadata", str, "columns to keep, such as date,author (default: all)"),
    *(replace(flag, help=f"{flag.help} (default)") for flag in STAGES),
    *(flag for flag in dict.fromkeys([*VECTORIZE, *FIT]) if flag.name not in _NOT_FOR_DISCOVER),
]
CONFIG = Flag("config", str, "TOML file of settings; DNMF_* and flags override it")
CONVERT = [
    Flag("format", str, "mtx, 10x, h5, mat, uci, svmlight, npy, npz, table or triples"),
    Flag("transpose", bool, "swap rows and columns"),
    Flag("layer", str, "an AnnData's layer, a file's array, or 10x's feature type"),
    PREPARE,
    MISSING,
    NEGATIVE,
    *FILE_FORM,
    Flag("header", bool, "whether the first row names the columns"),
    Flag("index_base", index_base, "of triples and svmlight: 0, 1 or names"),
    *WRITING,
]
TOP = Flag("top", int, "terms for each component (default: 10)", ("-k",))
BY = Flag("by", str, "weight or distinctive (default: distinctive under KL, and in a tree)")
MATRIX = Flag("matrix", str, "V, if it is not where it was fitted; repeat it for a stack")
READING = [MATRIX, CLIENT, MEMORY, STORAGE]
FREQ = Flag("freq", str, "periods for dates, such as Y, M or 10Y; or for numbers a bin's width")
COLUMNS = Flag("by", str, "columns of metadata to show shares by (default: those that suit)")
OF_DOCUMENTS = [
    Flag("metadata", str, "columns to give with each document, such as date,author; or all"),
    Flag("excerpts", bool, "give each document's excerpt (default: if V has them)"),
    Flag("distinct", bool, "pass over near copies (default: for text)"),
]
LEVEL = Flag("level", int, "of a tree, from 0 at the top (default: its leaves)")
EDITS = [
    Flag("name", by_id, "such as 3=Privacy; may be repeated"),
    Flag("merge", ids, "ids to show as one topic, such as 3,8; may be repeated"),
    Flag("hide", ids, "ids to leave out, such as 5,6"),
    Flag("split", by_id, "an id and its number of parts, such as 7=2; may be repeated"),
]
FILE = Flag(
    "output",
    str,
    "a .csv or .parquet file, or a folder/ for Parquet parts; - is CSV on standard output",
    ("-o",),
)

# name: (summary, positional arguments with their counts, flags)
COMMANDS: dict[str, tuple[str, dict[str, Any], list[Flag]]] = {
    "discover": (
        "find the topics of some text, and write the report on them",
        {"text": "*"},
        [*DISCOVER, CONFIG],
    ),
    "fit": ("factorize a matrix", {"input": "*"}, [*FIT, CONFIG]),
    "consensus": (
        "keep the components that recur across many starts",
        {"input": "+"},
        [
            RANK,
            *(flag for flag in FIT if flag.name not in _NOT_FOR_CONSENSUS),
            Flag("n_init", int, "number of starts (default: 30)"),
            Flag("init", str, "sample or random (default: by size)"),
            Flag(
                "checkpoint_every", float, "seconds between saves of finished starts (default: 0)"
            ),
            Flag("plot", str, "image file for the starts' components against each other"),
        ],
    ),
    "info": (
        "describe a matrix or a result; with --rank, a fit's memory plan and its costs",
        {"path": None},
        [
            *(RANK, PREPARE, LOSS, MISSING, SOLVER, DTYPE, CLIENT, INNER_SOLVES, MEMORY, STORAGE),
            Flag("workers", int, "plan for so many workers, in place of a real cluster"),
            Flag("worker_threads", int, "of each of those (default: 4)"),
            Flag("worker_memory", str, "Dask's limit for each of those (default: 8GiB)"),
        ],
    ),
    "vectorize": (
        "turn text into a document-term matrix",
        {"source": "+", "target": None},
        VECTORIZE,
    ),
    "convert": ("turn a matrix file into a Zarr store", {"source": "+", "target": None}, CONVERT),
    "select-rank": (
        "compare ranks by held-out error",
        {"input": "+"},
        [
            Flag("ranks", ranks, "such as 10,20,40 or 5:50:5"),
            Flag("init", str, "sample or nndsvd (default: by size)"),
            Flag("folds", int, "held-out corners, up to 3 (default: 2)"),
            Flag("plot", str, "image file for the curves"),
            *METHOD,
            PREPARE,
            *ENTRIES,
            *EXECUTION,
        ],
    ),
    "topics": (
        "print each component's top terms",
        {"result": None},
        [
            TOP,
            BY,
            replace(LEVEL, help="only this level of a tree, from 0 at the top"),
            Flag("coherence", bool, "add the NPMI of its first ten terms"),
            Flag("prevalence", str, "add the groups of this column in which its share is highest"),
            FREQ,
            *DATES,
            Flag("documents", int, "add so many of its leading documents"),
            *OF_DOCUMENTS,
            *READING,
        ],
    ),
    "edit": (
        "name, merge, hide or split a result's topics; without flags, print its edits as a file",
        {"result": None},
        [
            *EDITS,
            Flag("file", str, "a TOML file, whose edits take the place of all earlier ones"),
            Flag("reset", bool, "drop the earlier edits"),
            *READING,
        ],
    ),
    "transform": (
        "write W for new rows, or for raw text",
        {"result": None, "input": None},
        [
            Flag("output", str, "a .csv, .parquet or .zarr; - is CSV on standard output", ("-o",)),
            Flag("overwrite", bool, "replace the output"),
            LEVEL,
            *RAW_TEXT,
            PREPARE,
            *ENTRIES,
            CLIENT,
            MEMORY,
            STORAGE,
        ],
    ),
    "tag": (
        "print the topics of each TEXT, or else of each line of standard input, as JSON",
        {"model": None, "text": "*"},
        [Flag("top", int, "topics of each text (default: 3)", ("-k",)), TOKENIZER, STORAGE],
    ),
    "export": (
        "write one table of a result, or its model",
        {"result": None},
        [
            Flag(
                "what",
                str,
                "W, H, topics (default), coherence, prevalence, documents, assignments or model",
            ),
            FILE,
            LEVEL,
            Flag(
                "top",
                int,
                "terms or documents of a topic (default: 10); topics of a document (3)",
                ("-k",),
            ),
            Flag("by", str, "the column of metadata, for prevalence or each group's documents"),
            FREQ,
            *DATES,
            *OF_DOCUMENTS,
            Flag("overwrite", bool, "replace the file, or the parts"),
            PROGRESS,
            *READING,
        ],
    ),
    "report": (
        "write one self-contained page on which to explore the topics",
        {"result": None},
        [
            Flag("output", str, "the page (default: report.html); - is standard output", ("-o",)),
            Flag("title", str, "its heading"),
            Flag("top", int, "terms for each component in the overview (default: 12)", ("-k",)),
            COLUMNS,
            FREQ,
            *DATES,
            Flag("image_shape", shape, "show the components as images, such as 28x28"),
            Flag("image_order", str, "C (default) if pixels run along rows, or F along columns"),
            PROGRESS,
            *READING,
        ],
    ),
}


_REPEATED = (TEXT_COLUMN, MATRIX, COLUMNS, *EDITS)


class _Parser(argparse.ArgumentParser):
    """A parser that raises instead of exiting, so that `main` decides the exit code."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _reading(flag: Flag) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        try:
            return flag.kind(text)
        except ValueError as error:
            if flag is PREPARE and isinstance(error, InputError):
                raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None
            shown = "this" if flag is STORAGE else repr(text)
            raise argparse.ArgumentTypeError(f"cannot use {shown} ({flag.help})") from None

    return read


def parse(argv: list[str] | None) -> dict[str, Any]:
    parser = _Parser(
        prog="dnmf",
        allow_abbrev=False,
        description="Non-negative matrix factorization for matrices too big for memory.",
        epilog="Exit codes: 0 done; 2 bad input, not worth a retry; any other: a retry may help.",
    )
    parser.add_argument("--version", action="version", version=f"dnmf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, positionals, flags) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary.capitalize() + ".",
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        for positional, count in positionals.items():
            command.add_argument(positional, nargs=count, metavar=positional.upper())
        for flag in flags:
            how: dict[str, Any] = {"type": _reading(flag)}
            if flag.kind is bool:
                how = {"action": argparse.BooleanOptionalAction}
            elif flag.kind is ranks:
                how |= {"nargs": "+"}
            elif flag in _REPEATED or flag.name in ("metadata", "seed_terms", "stop_words"):
                how |= {"action": "append"}
            names = f"--{flag.name.replace('_', '-')}", *flag.aliases
            command.add_argument(*names, dest=flag.name, help=flag.help, **how)
    known, others = parser.parse_known_args(argv)
    given = vars(known)
    if given["command"] == "tag" and not any(each.startswith("-") for each in others):
        given["text"] = given.get("text", []) + others  # argparse misses those after a flag
    elif others:
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    for name in given.keys() & {"ranks", "ngram_range"}:
        given[name] = [each for group in given[name] for each in group]
    if "seed_terms" in given:
        given["seed_terms"] = reduce(or_, given["seed_terms"])
    if "stop_words" in given:
        given["stop_words"] = Repeated(given["stop_words"])
    if given["command"] != "vectorize":  # several matrices are a stack, and one is itself
        for name in given.keys() & {"input", "source"}:
            if isinstance(paths := given[name], list) and len(paths) == 1:
                given[name] = paths[0]
    return given
