"""The tests that are installed with SciPy, run under `patch_scipy`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.optimize

import optkit

THEIRS = Path(scipy.optimize.__file__).parent / "tests"
FILES = (
    "optimize slsqp minimize_constrained trustregion trustregion_exact trustregion_krylov tnc"
    " lbfgsb_hessinv lbfgsb_setulb constraints constraint_conversion cobyla cobyqa"
)


@pytest.mark.parametrize("name", FILES.split())
def test_scipys_own_tests_pass(name, tmp_path):
    path = THEIRS / f"test_{name}.py"
    if not path.exists():
        pytest.skip("this SciPy was installed without that file")
    (tmp_path / "pytest.ini").write_text("[pytest]\n")
    folders = Path(__file__).parent / "scipy_suite", Path(optkit.__file__).parent.parent
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-c", "pytest.ini", "-Werror"]
    command += ["-Wignore:NumPy warning suppression"]  # which older SciPy's own set-up uses
    run = subprocess.run(
        [*command, "-p", "under_optkit", "-p", "no:cacheprovider", f"--rootdir={THEIRS}", path],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-5000:]
