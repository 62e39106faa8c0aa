"""Options of the commands that talk to a running system, or that change a launch file's keys."""

from pathlib import Path
from typing import Annotated

import typer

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
