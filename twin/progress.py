"""Progress on standard error: a bar on a terminal, and a line for each tenth anywhere else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from gridmodel.units import format_time


@contextmanager
def show_progress(name: str, duration: float, *, enabled: bool, size: str = "") -> Iterator[Callable[[float], None]]:
    """Yields a function to be told the scenario time, or how much it has done of what `size` names."""
    console = Console(stderr=True, markup=False, highlight=False)
    tenths, size = 0, size or format_time(duration)

    def print_tenths(time: float) -> None:
        nonlocal tenths
        if enabled and tenths < 10 and time * 10 >= (tenths + 1) * duration:
            tenths = min(int(time * 10 / duration), 10)
            console.print(f"{name}: {10 * tenths}% of {size}")

    if not (enabled and console.is_terminal):
        yield print_tenths
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(f"{name}, {size}", total=duration)
        yield lambda time: bar.update(task, completed=time)
