"""The ``jaxeiv`` command."""

from jaxeiv.cli.command import main

__all__ = ["main"]
