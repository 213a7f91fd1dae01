"""The package's version, which pyproject.toml reads from here, and when it was imported."""

import time

__version__ = "0.3.0"
IMPORTED_AT = time.time()  # this module is imported first, so all others were read later
