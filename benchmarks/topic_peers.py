"""One peer on one corpus, each with its own usual preparation. Prints its figures as JSON.

This imports nothing of dnmf, so that it can run in an environment of the peers' own.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.metrics import average_precision_score, normalized_mutual_info_score

SWEEPS = 1000  # MALLET's default; both samplers tune their priors as they go
SEEDS_PRIOR = 0.01  # of all words, for a seed in its own topic, as in R's seededlda
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


def words_of(texts):
    """scikit-learn's words, less its stop words and the rarest and commonest terms."""
    vectorizer = CountVectorizer(stop_words="english", min_df=5, max_df=0.5).fit(texts)
    split = vectorizer.build_analyzer()
    return [[word for word in split(text) if word in vectorizer.vocabulary_] for text in texts]


def tomotopys_shares(texts, r, seed, seed_terms=()):
    import tomotopy

    documents = words_of(texts)
    model = tomotopy.LDAModel(k=r, seed=seed)
    for words in filter(None, documents):
        model.add_doc(words)
    pseudo_count = SEEDS_PRIOR * sum(map(len, documents))
    for topic, words in enumerate(seed_terms):
        for word in words:
            prior = np.where(np.arange(r) == topic, pseudo_count, model.eta / 100)
            model.set_word_prior(word, prior.tolist())
    model.burn_in = SWEEPS // 10
    model.train(SWEEPS, workers=1)
    shares = iter(document.get_topic_dist() for document in model.docs)
    return np.array([next(shares) if words else np.zeros(r) for words in documents])


def by_tomotopy(texts, r, seed):
    shares = tomotopys_shares(texts, r, seed)
    return np.where(shares.any(axis=1), shares.argmax(axis=1), -1)


def corexs_scores(texts, r, seed, seed_terms):
    """With the settings of its own example: binary counts of 20,000 terms, and anchors of 3."""
    from corextopic.corextopic import Corex

    vectorizer = CountVectorizer(stop_words="english", max_features=20_000, binary=True)
    X = vectorizer.fit_transform(texts)
    terms = list(vectorizer.get_feature_names_out())
    model = Corex(n_hidden=r, seed=seed).fit(X, words=terms, anchors=seed_terms, anchor_strength=3)
    return model.transform(X, details=True)[0] + model.log_z * 1e-9  # which breaks its many ties


def by_mallet(texts, r, seed):
    from pyrmallet import LatentDirichletAllocation

    # Its tokenizer takes only letters, so each term is spelled by its number.
    codes = {}
    letters = str.maketrans("0123456789", "abcdefghij")
    documents = [
        " ".join(codes.setdefault(word, f"zz{len(codes)}".translate(letters)) for word in words)
        for words in words_of(texts)
    ]
    model = LatentDirichletAllocation(r, doc_topic_prior=5, max_iter=SWEEPS, random_state=seed)
    topics = iter(model.fit_transform(list(filter(None, documents))).argmax(axis=1))
    return [next(topics) if words else -1 for words in documents]


def by_bertopic(texts, r, seed, embeddings):
    """k-means is BERTopic's way to exactly r topics, with no document left out as an outlier."""
    from bertopic import BERTopic
    from sklearn.cluster import KMeans
    from umap import UMAP

    its_default = UMAP(15, 5, metric="cosine", min_dist=0.0, random_state=seed)
    model = BERTopic(umap_model=its_default, hdbscan_model=KMeans(r, n_init=10, random_state=seed))
    return model.fit_transform(texts, embeddings)[0]


def embedded(texts, path):
    """The embeddings. They take most of BERTopic's time, so later seeds read them from a file."""
    if not path.exists():
        from sentence_transformers import SentenceTransformer

        np.save(path, SentenceTransformer(ENCODER, device="cpu").encode(texts))
    return np.load(path)


PEERS = {"tomotopy": by_tomotopy, "MALLET": by_mallet, "BERTopic": by_bertopic}
SEEDED_PEERS = {"tomotopy, seeded": tomotopys_shares, "CorEx": corexs_scores}


def agreement(peer, corpus, seed, path):
    further = [embedded(corpus["texts"], path.with_suffix(".npy"))] if peer == "BERTopic" else []
    topics = PEERS[peer](corpus["texts"], corpus["r"], seed, *further)
    return normalized_mutual_info_score(corpus["labels"], topics)


def precision(peer, corpus, seed, path):
    """The seeds' plurals are seeds too, as they are for dnmf."""
    seeds = [[*words, *(f"{word}s" for word in words)] for words in corpus["seed_terms"].values()]
    scores = SEEDED_PEERS[peer](corpus["texts"], corpus["r"], seed, seeds)
    pairs = zip(corpus["seed_terms"], scores.T, strict=False)
    return np.mean([average_precision_score(np.array(corpus["labels"]) == x, y) for x, y in pairs])


if __name__ == "__main__":
    peer, path, seed = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
    corpus = json.loads(path.read_text())
    began = time.process_time()
    figure = (agreement if peer in PEERS else precision)(peer, corpus, seed, path)
    print(json.dumps([figure, time.process_time() - began]))
