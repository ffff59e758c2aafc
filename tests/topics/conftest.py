import pytest

import dnmf
from tests.support.subjects import articles, vectorized


@pytest.fixture(scope="session")
def frame():
    return articles()


@pytest.fixture(scope="session")
def folder(frame, tmp_path_factory):
    """Holds the matrix V and its result, topics. No test changes them."""
    folder = tmp_path_factory.mktemp("articles")
    dnmf.fit(vectorized(frame, folder / "V"), 3, output=folder / "topics")
    return folder


@pytest.fixture
def result(folder):
    return dnmf.load(folder / "topics")
