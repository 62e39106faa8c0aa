"""Writing cells that a spreadsheet will show as they are."""

import re

_FORMULA = re.compile(r"""(^|[,;])(?=[\s"]*[=+\-@'])""")


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula, whatever it splits cells at."""
    return _FORMULA.sub(r"\1'", "".join(c if c.isprintable() else " " for c in cell))
