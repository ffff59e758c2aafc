"""One peer on one corpus, each with its own usual preparation. Prints its figures as JSON.

This imports nothing of dnmf, so that it can run in an environment of the peers' own.
"""

import json
import sys
import time

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.metrics import normalized_mutual_info_score

SWEEPS = 1000  # MALLET's default; both samplers tune their priors as they go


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


PEERS = {"tomotopy": by_tomotopy, "MALLET": by_mallet}

if __name__ == "__main__":
    peer, path, seed = sys.argv[1:]
    with open(path) as file:
        corpus = json.load(file)
    began = time.process_time()
    topics = PEERS[peer](corpus["texts"], corpus["r"], int(seed))
    seconds = time.process_time() - began
    print(json.dumps([normalized_mutual_info_score(corpus["labels"], topics), seconds]))
