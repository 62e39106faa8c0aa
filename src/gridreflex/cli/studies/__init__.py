"""`gridreflex study NAME`: each module here has a command of its own name."""

import importlib
import pkgutil

from gridreflex.cli.study import app

for _module in pkgutil.iter_modules(__path__):
    app.command()(getattr(importlib.import_module(f"{__name__}.{_module.name}"), _module.name))
