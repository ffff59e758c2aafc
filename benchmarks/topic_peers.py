"""One peer on one corpus, each with its own usual preparation. Prints its figures as JSON.

This imports nothing of dnmf, so that it can run in an environment of the peers' own.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.metrics import normalized_mutual_info_score

SWEEPS = 1000  # MALLET's default; both samplers tune their priors as they go
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


def words_of(texts):
    """scikit-learn's words, less its stop words and the rarest and commonest terms."""
    vectorizer = CountVectorizer(stop_words="english", min_df=5, max_df=0.5).fit(texts)
    split = vectorizer.build_analyzer()
    return [[word for word in split(text) if word in vectorizer.vocabulary_] for text in texts]


def by_tomotopy(texts, r, seed):
    import tomotopy

    documents = words_of(texts)
    model = tomotopy.LDAModel(k=r, seed=seed)
    for words in filter(None, documents):
        model.add_doc(words)
    model.burn_in = SWEEPS // 10
    model.train(SWEEPS, workers=1)
    topics = iter(np.argmax(document.get_topic_dist()) for document in model.docs)
    return [next(topics) if words else -1 for words in documents]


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

if __name__ == "__main__":
    peer, path, seed = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
    corpus = json.loads(path.read_text())
    began = time.process_time()
    further = [embedded(corpus["texts"], path.with_suffix(".npy"))] if peer == "BERTopic" else []
    topics = PEERS[peer](corpus["texts"], corpus["r"], seed, *further)
    seconds = time.process_time() - began
    print(json.dumps([normalized_mutual_info_score(corpus["labels"], topics), seconds]))
