"""How a command reports its progress, its result and its failure."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from rmab_agents.cli.flags import as_flag
from rmab_agents.notes import spelling
from rmab_agents.present import terminal


@contextmanager
def command() -> Iterator[None]:
    """Run a command's work, with settings spelled as flags, and bad input ending in one plain line."""
    with spelling(as_flag):
        try:
            yield
        except (ValueError, OSError, MemoryError) as error:
            message = str(error) or "there is not enough memory; use fewer arms or states"
            if isinstance(error, OSError) and error.filename:
                message = f"{error.filename}: {error.strerror}" + "; check the path" * (";" not in str(error.strerror))
            terminal.say(f"Error: {message}", stderr=True, style="red")
            raise typer.Exit(1) from None


@contextmanager
def progress_bar(doing: str) -> Iterator[Callable[[float], None]]:
    """Give a callback that takes the share done. The bar shows on standard error if that is a terminal, then goes."""
    columns = doing, BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=terminal.console(True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(doing, total=1)
        yield lambda share: bar.update(task, completed=share)


def report(facts: dict[str, Any], as_json: bool, show: Callable[[dict[str, Any]], None], saved: str | None) -> None:
    """Print `facts` as JSON, or else `show` them and say what was `saved`."""
    if as_json:
        print(json.dumps(facts, allow_nan=False))
        return
    show(facts)
    if saved:
        terminal.say(saved)
