"""The same job by other tools. Each ends with the weighted entries in memory."""

import json

import numpy as np
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, TfidfVectorizer


def scikit_learn(path, **settings):
    settings = {"min_df": 5, "max_df": 0.8, "stop_words": "english", **settings}
    with path.open(encoding="utf-8") as file:
        texts = (json.loads(line)["text"] for line in file)
        return TfidfVectorizer(dtype=np.float32, **settings).fit_transform(texts)


def polars(path):

    import polars as pl

    words = pl.col("text").str.to_lowercase().str.extract_all(r"\w\w+")
    counts = (
        pl.scan_ndjson(path)
        .select(term=words)
        .with_row_index("row")
        .explode("term")
        .filter(~pl.col("term").is_in(list(ENGLISH_STOP_WORDS)))
        .with_columns(pl.col("term").cast(pl.Categorical).to_physical())
        .group_by("row", "term")
        .len()
        .collect(engine="streaming")
    )
    n = counts["row"].max() + 1
    terms = counts.group_by("term").len("df").filter(pl.col("df").is_between(5, 0.8 * n))
    value = pl.col("len") * (((1 + n) / (1 + pl.col("df"))).log() + 1)
    weighted = counts.lazy().join(terms.lazy(), on="term").select("row", "term", value=value)
    norm = (pl.col("value") ** 2).sum().sqrt().over("row")
    return weighted.with_columns(pl.col("value") / norm).collect()


def duckdb(path):
    import duckdb

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    connection.execute("CREATE TABLE stop AS SELECT unnest(?) AS term", [list(ENGLISH_STOP_WORDS)])
    connection.execute(
        r"""CREATE TABLE counts AS
        SELECT row, term, count(*) AS uses FROM (
            SELECT hash(id) AS row, unnest(regexp_extract_all(lower(text), '\w\w+')) AS term
            FROM read_ndjson(?)
        ) ANTI JOIN stop USING (term) GROUP BY ALL""",
        [str(path)],
    )
    connection.execute(
        """CREATE TABLE matrix AS
        WITH size AS (SELECT count(DISTINCT row) AS n FROM counts),
        terms AS (
            SELECT term, row_number() OVER (ORDER BY term) AS col,
                ln((1 + any_value(n)) / (1 + count(*))) + 1 AS idf
            FROM counts, size GROUP BY term HAVING count(*) BETWEEN 5 AND 0.8 * any_value(n)
        ),
        weighted AS (SELECT row, col, uses * idf AS value FROM counts JOIN terms USING (term)),
        norms AS (SELECT row, sqrt(sum(value * value)) AS norm FROM weighted GROUP BY row)
        SELECT row, col, value / norm AS value FROM weighted JOIN norms USING (row)"""
    )
