"""scikit-learn's own tests of NMF, from the installed package, with dnmf's names in their place."""

import subprocess
import sys
from xml.etree import ElementTree

import pytest

PLUGIN = """
import dnmf, sklearn.decomposition
for name in ("NMF", "MiniBatchNMF", "non_negative_factorization"):
    setattr(sklearn.decomposition, name, getattr(dnmf, name))
"""
ON_INTERNALS = "test_initialize_ or test_beta_divergence or test_special_sparse or _underflow"


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_at_least_95_percent_pass(tmp_path):
    (tmp_path / "pytest.ini").touch()
    (tmp_path / "swap.py").write_text(PLUGIN)
    options = ["-p", "swap", "-p", "no:cacheprovider", "--noconftest", "-q", "--tb=line", "-rf"]
    command = [sys.executable, "-m", "pytest", "--pyargs", "sklearn.decomposition.tests.test_nmf"]
    run = subprocess.run(
        [
            *command,
            *options,
            "-k",
            f"not ({ON_INTERNALS})",
            "--junitxml=report.xml",
            "-c",
            "pytest.ini",
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    print(run.stdout[-6000:])
    suite = ElementTree.parse(tmp_path / "report.xml").find("testsuite")
    count, failed = int(suite.get("tests")), int(suite.get("failures")) + int(suite.get("errors"))
    assert count > 200 and failed <= 0.05 * count
