import pandas as pd
import pytest

import dnmf
from tests.support.prose import nested_prose

TEXTS, SUBJECTS = nested_prose()
AREAS = SUBJECTS // 3


@pytest.fixture(scope="session")
def V(tmp_path_factory):
    frame = pd.DataFrame({"text": TEXTS, "desk": [f"desk {k % 2}" for k in SUBJECTS]})
    path = tmp_path_factory.mktemp("steering") / "V"
    return dnmf.vectorize(frame, path, weighting="topics", metadata="all", excerpts=30)


@pytest.fixture(scope="session")
def tree(V):
    return dnmf.hierarchy(V, (3, 9))


@pytest.fixture(scope="session")
def flat(V):
    return dnmf.fit(V, 3)
