"""Runs the code of the README and the docs. Each section is a program of its own, in an empty folder."""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from helpers import ROOT, run

from dharq_env.cli.main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SECTIONS = {
    f"{page.stem}: {text.splitlines()[0].strip('# ')}": blocks
    for page in PAGES
    for text in page.read_text(encoding="utf-8").split("\n## ")
    if (blocks := _BLOCK.findall(text))
}
NEED_OWN_ENVIRONMENT = {  # with these packages
    "other-rl-libraries: RL Zoo": ["torch", "rl_zoo3"],
    "other-rl-libraries: RLlib": ["torch", "ray[rllib]"],
    "other-rl-libraries: Tianshou": ["torch", "tianshou"],
    "other-rl-libraries: TorchRL": ["torch", "torchrl"],
    "other-rl-libraries: RecordVideo": ["moviepy"],
    "other-rl-libraries: Minari": ["minari[create,hdf5]"],
}
# Only these lines of an sh block are run. Installs and experiments have tests of their own.
_COMMAND = re.compile(r"^(?:dharq|python -m) .*", re.MULTILINE)
_STARTS_WORKERS = "__main__"
_LONG_JOB = re.compile(
    rf"torch|sb3|stable_baselines3|\btrain\b|{_STARTS_WORKERS}|--gif"
    r"|(?:dharq |dh\.)(?:sweep|benchmark|measure.code)|planner|planned_policy|precision|splitting"
)


def examples(name):
    """The language and the code of each thing that the section runs."""
    return [
        (language, example)
        for language, code in SECTIONS[name]
        for example in (_COMMAND.findall(code) if language == "sh" else [code])
    ]


def is_slow(name):
    """Whether the section loads torch, starts workers, or searches or simulates at length."""
    return any(
        _LONG_JOB.search(code.split("\n")[0] if language == "console" else code)
        for language, code in examples(name)
    )


def run_section(name, folder, python=None):
    """Runs it in this process, unless the `python` of another environment is given."""
    shutil.copytree(ROOT / "agents", folder / "agents")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("MINARI_DATASETS_PATH", str(folder))
        for language, code in examples(name):
            if language == "python":
                _check_program(code, folder / "example.py", python)
            elif language == "console":
                line, expected = code.removeprefix("$ ").split("\n", 1)
                assert _run_command(line, python) == expected
            else:
                assert language == "sh"
                _run_command(code, python)


def run_script(path):
    """What a Python file prints when it is the main program of this process."""
    with _as_a_program(path.parent, [str(path)]) as printed:
        runpy.run_path(str(path), run_name="__main__")
    return printed.getvalue()


def _check_program(code, path, python):
    # The ids are registered here already, but not in the reader's process.
    assert "DHARQ-" not in code or "dharq_env" in code
    path.write_text(code, encoding="utf-8")
    in_this_process = python is None and _STARTS_WORKERS not in code
    printed = run_script(path) if in_this_process else run(python or sys.executable, path)
    # A comment after a print is a line of its output.
    for expected in re.findall(r"^ *(?:print\(.*)?\)  # (.*)$", code, re.MULTILINE):
        assert expected in printed.splitlines()


def _run_command(line, python):
    program, *words = shlex.split(line, comments=True)
    if program == "python":
        return run(python or sys.executable, *words)
    if {"train", "--train"} & set(words):
        words += ["--steps", "1"]
    if python is not None:
        return run(python, "-m", "dharq_env", *words)
    with _as_a_program(Path.cwd(), [program, *words]) as printed:
        try:
            status = main(words)
        except SystemExit as stop:  # as after --help
            status = stop.code
    assert not status
    return printed.getvalue()


@contextlib.contextmanager
def _as_a_program(folder, arguments):
    """Yields the standard output. Modules that were imported from `folder` are forgotten afterwards."""
    known = set(sys.modules)
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as printed:
        patch.setattr(sys, "path", [str(folder), *sys.path])
        patch.setattr(sys, "argv", arguments)
        try:
            yield printed
        finally:
            for name in set(sys.modules) - known:
                if str(getattr(sys.modules[name], "__file__", "")).startswith(str(folder)):
                    del sys.modules[name]
