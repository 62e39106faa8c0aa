"""Options of the commands that talk to a running system, or that change a launch file's keys."""

import math
from pathlib import Path
from typing import Annotated

import typer

from gridreflex.errors import InputError

_MAX_SPEED = 1000

RunOption = Annotated[
    Path | None,
    typer.Option(
        "--run", metavar="DIR", help="The launch's --out folder. Default: the only one running."
    ),
]
ViaOption = Annotated[
    str | None,
    typer.Option(
        "--via", metavar="HOST", help="Reach the system over TCP at this host, with --key."
    ),
]
KeyOption = Annotated[
    Path | None,
    typer.Option("--key", metavar="FILE", help="A secret key, with allow.toml beside it."),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a key. Can be repeated."),
]
WithoutOption = Annotated[
    list[str] | None,
    typer.Option("--without", metavar="NODE", help="Leave out a node, by name or type."),
]


def parse_speed(text: str) -> float | None:
    if text.lower() == "max":
        return None
    try:
        speed = float(text)
    except ValueError:
        speed = math.nan
    if not 0 < speed <= _MAX_SPEED:
        raise InputError(f"--speed {text}: give max, or a number above 0 and up to {_MAX_SPEED}")
    return speed
