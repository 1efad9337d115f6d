"""Progress on standard error: a bar on a terminal, and a line for each tenth anywhere else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from gridmodel.units import format_time


@contextmanager
def show_progress(name: str, total: float, *, enabled: bool, unit: str = "") -> Iterator[Callable[[float], None]]:
    """Yields a function to be told the scenario time, or else how many of `unit` are done."""
    console = Console(stderr=True, markup=False, highlight=False)
    tenths, size = 0, f"{total} {unit}" if unit else format_time(total)

    def print_tenths(done: float) -> None:
        nonlocal tenths
        if enabled and tenths < 10 and done * 10 >= (tenths + 1) * total:
            tenths = min(int(done * 10 / total), 10)
            console.print(f"{name}: {done if unit else f'{10 * tenths}%'} of {size}")

    if not (enabled and console.is_terminal):
        yield print_tenths
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(f"{name}, {size}", total=total)
        yield lambda done: bar.update(task, completed=done)
