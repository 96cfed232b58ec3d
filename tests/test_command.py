"""`python -m optkit`, which must run a program as `python` does."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import optkit

LOOK_AROUND = """
import atexit, pickle, sys
import neighbour

def function(): ...

def at_exit():
    print(pickle.loads(pickle.dumps(function)) is function, sys.argv)

atexit.register(at_exit)
print(__name__, __file__, __package__, __spec__ and __spec__.name, sys.path[:2])
print(vars(sys.modules["__main__"]) is globals(), "CallSites" in globals())
sys.exit(3)
"""
FIT = """
import atexit
from scipy.optimize import brent, fmin, minimize, rosen

for limit in (2, None, None):
    fmin(rosen, [0, 0], maxiter=limit, disp=False)
atexit.register(lambda: print(minimize(rosen, [0, 0], method="CG").solver))
brent(lambda x: 1 / 0)
"""


@pytest.fixture
def python(tmp_path):
    def run(*words):
        folders = str(Path(optkit.__file__).parent.parent), os.environ.get("PYTHONPATH")
        env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))}
        command = [sys.executable, *words]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        return done.returncode, done.stdout, done.stderr

    return run


@pytest.mark.parametrize("program", ["app/__main__.py", "app", "-m app"])
def test_a_program_sees_no_difference(program, python, tmp_path):
    (app := tmp_path / "app").mkdir()
    (app / "__main__.py").write_text(LOOK_AROUND)
    ((tmp_path if "-m" in program else app) / "neighbour.py").touch()
    words = *program.split(), "--report", "-m", "--", "two words"
    plain = python(*words)
    assert plain[0] == 3
    assert python("-m", "optkit", *words) == plain


def test_the_report_and_a_traceback_of_the_programs_own(python, tmp_path):
    (tmp_path / "fit.py").write_text(FIT)
    status, out, err = python("-m", "optkit", "--report", "--method", "BFGS", "fit.py")
    assert (status, out) == (1, "BFGS\n")
    assert 'fit.py", line 8' in err.splitlines()[1]
    *_, header, loop, broken, late = (re.split(r"\s{2,}", line) for line in err.splitlines())
    assert header == ["call site", "function", "method", "calls", "evaluations", "time", "reasons"]
    assert loop[:4] + loop[-1:] == ["fit.py:6", "fmin", "BFGS", "3", "2 converged, 1 maxiter"]
    assert broken[:2] + broken[-1:] == ["fit.py:8", "brent", "1 ZeroDivisionError"]
    assert late[:2] == ["fit.py:7", "minimize"] and 0 < int(late[4]) < int(loop[4])


@pytest.mark.parametrize(
    ("words", "complaint"),
    [("--method bfsg a.py", "Did you mean 'BFGS'"), ("a.py", "a.py"), ("-m absent", "absent")],
)
def test_a_bad_command_line(words, complaint, python):
    status, _, err = python("-m", "optkit", *words.split())
    assert status == 2 and complaint in err and "Traceback" not in err


@pytest.mark.parametrize(
    "source",
    ["x = (", "print(type(__loader__).__name__, __cached__, sorted(globals()))", "import absent"],
)
def test_a_script_is_loaded_as_python_loads_it(source, python, tmp_path):
    (tmp_path / "script.py").write_text(source)
    assert python("-m", "optkit", "script.py") == python("script.py")


@pytest.mark.parametrize("source", ["int('three')", "import absent"])
def test_an_error_in_a_packages_init_is_the_programs_own(source, python, tmp_path):
    (app := tmp_path / "app").mkdir()
    (app / "__init__.py").write_text(source)
    (app / "__main__.py").touch()
    status, _, err = python("-m", "optkit", "-m", "app")
    assert status == 1 and "__init__.py" in err.splitlines()[1]
