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
# docs/scikit-learn.md says why each of these fails.
EXPECTED_FAILURES = {
    "test_nmf_true_reconstruction",
    "test_nmf_multiplicative_update_sparse[csr_matrix]",
    "test_nmf_multiplicative_update_sparse[csr_array]",
    "test_nmf_decreasing[mu]",
    "test_nmf_float32_float64_consistency[NMF-solver0]",
    "test_nmf_float32_float64_consistency[MiniBatchNMF-solver2]",
    "test_nmf_custom_init_dtype_error[NMF]",
    "test_nmf_minibatchnmf_equivalence[2]",
    "test_minibatch_nmf_partial_fit",
}


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_only_the_known_differences_fail(tmp_path):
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
    cases = suite.findall("testcase")
    failed = {case.get("name") for case in cases if case.findall("failure") + case.findall("error")}
    assert len(cases) > 200 and sorted(failed - EXPECTED_FAILURES) == []
