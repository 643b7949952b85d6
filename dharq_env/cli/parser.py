"""The command line. Each command's module imports what is slow inside `run`, so that --help is quick."""

import argparse
import importlib
import re
from collections.abc import Sequence
from typing import NoReturn

import dharq_env

_COMMANDS = ("compare", "explain", "watch", "train", "sweep", "benchmark", "measure-code")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="dharq", description="Evaluate, train and watch policies for a wireless link with deadlines."
    )
    parser.add_argument("--version", action="version", version=f"dharq-env {dharq_env.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"dharq_env.cli.{name.replace('-', '_')}")
        meaning = module.declare.__doc__
        command = commands.add_parser(name, help=meaning, description=meaning, allow_abbrev=False)
        module.declare(command)
        command.set_defaults(run=module.run)
    # A space in front keeps argparse from taking -5:20:5 or -6,0 for a flag.
    return parser.parse_args([f" {word}" if re.match(r"-(\.?\d|inf)", word) else word for word in argv])
