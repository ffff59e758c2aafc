"""From documents to a matrix: their words, the counts, the vocabulary and the weights."""
