"""Run a Python program with optkit in the place of SciPy's minimisers."""

from __future__ import annotations

import argparse
import atexit
import builtins
import os
import pkgutil
import sys
from importlib.machinery import SourceFileLoader, SourcelessFileLoader
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import CodeType, ModuleType, TracebackType
from typing import Any

from optkit.analysis.call_sites import CallSites
from optkit.compat.originals import ORIGINALS
from optkit.compat.pipelines.patch import Replacement, install


def main() -> None:
    """Read the command line, and run the program that it names."""
    usage = "%(prog)s [--method NAME] [--report] (script | -m module) [args ...]"
    parser = argparse.ArgumentParser("python -m optkit", usage, __doc__, allow_abbrev=False)
    parser.add_argument("--method", metavar="NAME", help="run this, whichever a call names")
    parser.add_argument("--report", action="store_true", help="list the calls on stderr at the end")
    parser.add_argument("-m", action="store_true", help="the program is a module, as for python -m")
    parser.add_argument("program", nargs=argparse.REMAINDER, help="the program and its arguments")
    options = parser.parse_args()
    if not options.program:
        parser.error("name a script or a module to run")
    sites = CallSites()
    observer = sites.observe if options.report else None
    name, sys.argv[:] = options.program[0], options.program
    try:
        # Never undone: the program's threads and exit handlers outlive its last line.
        install([Replacement(name, options.method, observer) for name in ORIGINALS])
    except ValueError as error:
        parser.error(str(error))
    if options.report:
        atexit.register(_report, sites)  # registered first, so it runs last
    try:
        _execute(*(_load_module(name) if options.m else _load_script(name)))
    except _NoProgram as error:
        atexit.unregister(_report)
        parser.error(str(error))
    except Exception as error:
        own = _programs_frames(error.__traceback__)
        sys.excepthook(type(error), error.with_traceback(own), own)
        sys.exit(1)


class _NoProgram(Exception):
    """The command line names nothing that can be run. Any other error is the program's own."""


def _load_module(name: str) -> tuple[ModuleType, CodeType]:
    sys.argv[0] = "-m"  # while its packages are imported
    spec = _find(name)
    if spec is not None and spec.submodule_search_locations is not None:
        spec = _find(name := f"{name}.__main__")
    if spec is None or (code := spec.loader.get_code(name)) is None:
        raise _NoProgram(f"No module named {name} can be run.")
    sys.argv[0] = spec.origin
    return module_from_spec(spec), code


def _find(name: str) -> Any:
    """The spec of a module, after importing the packages above it; None if there is none."""
    try:
        return None if name.startswith(".") else find_spec(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            return None
        raise


def _load_script(name: str) -> tuple[ModuleType, CodeType]:
    path = os.path.abspath(name)
    if not sys.flags.safe_path:  # Python has put the current directory first, for -m
        sys.path[0] = os.path.dirname(os.path.realpath(path))
    if (folder := pkgutil.get_importer(path)) is not None:  # a directory or a zip file
        sys.path[: not sys.flags.safe_path] = [path]
        if (spec := folder.find_spec("__main__")) is None:
            raise _NoProgram(f"There is no __main__.py in {name}.")
        return module_from_spec(spec), spec.loader.get_code("__main__")  # type: ignore[union-attr]
    try:
        source = Path(path).read_bytes()
    except OSError as error:
        raise _NoProgram(error) from error
    module, is_compiled = ModuleType("__main__"), path.endswith(".pyc")
    loader: Any = (SourcelessFileLoader if is_compiled else SourceFileLoader)("__main__", path)
    vars(module).update(__file__=path, __cached__=None, __loader__=loader)
    if is_compiled:
        return module, loader.get_code("__main__")
    return module, compile(source, path, "exec", dont_inherit=True)


def _execute(module: ModuleType, code: CodeType) -> None:
    """Make the module `__main__` for good, where `runpy` would take it back after the last line."""
    vars(module).update(__name__="__main__", __builtins__=builtins)
    if "__annotations__" in globals():  # this version of Python gives them to `__main__`
        vars(module)["__annotations__"] = {}
    sys.modules["__main__"] = module
    exec(code, vars(module))


def _programs_frames(frames: TracebackType | None) -> TracebackType | None:
    """A traceback without the first frames, which loaded the program."""
    while frames and (
        frames.tb_frame.f_globals is globals()
        or "importlib" in frames.tb_frame.f_globals.get("__name__", "")
    ):
        frames = frames.tb_next
    return frames


def _report(sites: CallSites) -> None:
    empty = "optkit: this process called none of the functions that optkit replaces."
    print(sites or empty, file=sys.stderr)


if __name__ == "__main__":
    main()
