"""`gridreflex study PAPER`: rerun a paper's case studies and print them beside its figures."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

import typer

app = typer.Typer(help="Rerun a paper's case studies.", no_args_is_help=True)

SampleFlag = Annotated[bool, typer.Option("--sample", help="Make a few runs of each study.")]
WorkersOption = Annotated[
    int | None,
    typer.Option(min=1, max=256, metavar="N", help="Processes to use. Default: one a core, to 8."),
]

_MAX_DEFAULT_WORKERS = 8
_CHUNK = 4


@contextmanager
def process_map(workers: int | None) -> Iterator[Callable[..., Iterator[Any]]]:
    workers = workers or min(os.cpu_count() or 1, _MAX_DEFAULT_WORKERS)
    if workers == 1:
        yield map
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        yield partial(pool.map, chunksize=_CHUNK)
    finally:
        pool.shutdown(cancel_futures=True)
