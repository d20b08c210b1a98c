"""The command line: arguments in, library calls, text out."""

from robustsc.cli.commands import main

__all__ = ["main"]
