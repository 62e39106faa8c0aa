"""`gridreflex study PAPER`: rerun a paper's case studies and print them beside its figures."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import track

from gridreflex.cli.output import JsonFlag, print_json, print_table

app = typer.Typer(help="Rerun a paper's case studies.", no_args_is_help=True)

SampleFlag = Annotated[bool, typer.Option("--sample", help="Make a few runs of each study.")]
WorkersOption = Annotated[
    int | None,
    typer.Option(min=1, max=256, metavar="N", help="Processes to use. Default: one a core, to 8."),
]

_MAX_DEFAULT_WORKERS = 8
_CHUNK = 4


@contextmanager
def _mapper(workers: int | None) -> Iterator[Callable[..., Iterator[Any]]]:
    workers = workers or min(os.cpu_count() or 1, _MAX_DEFAULT_WORKERS)
    if workers == 1:
        yield map
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        yield partial(pool.map, chunksize=_CHUNK)
    finally:
        pool.shutdown(cancel_futures=True)


@app.command()
def mazzi(
    sample: SampleFlag = False, workers: WorkersOption = None, json: JsonFlag = False
) -> None:
    """Online LP on IEEE 118: overloads, sags, model error, and an outage with frequency."""
    from gridreflex.studies.mazzi import campaign, report

    chosen = campaign.studies(sample=sample)
    with _mapper(workers) as mapper:
        results = track(
            campaign.run_studies(chosen, mapper),
            "studies",
            total=len(chosen),
            console=Console(stderr=True),
            transient=True,
            disable=not sys.stderr.isatty(),
        )
        document = report.document(results, sample=sample)
    if json:
        print_json(document)
        return
    for table in report.tables(document):
        print_table(*table)
