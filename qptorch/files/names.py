"""File names with accents under any locale.

Under an ASCII one, Python cannot open a name that a config gives as text, and it holds each further byte of a name
from the system as a lone surrogate, which cannot be printed or drawn.
"""

import os


def system_name(name: str | os.PathLike[str]) -> str:
    """For opening. What the locale cannot spell is taken to be UTF-8 on disk."""
    try:
        return os.fsdecode(os.fsencode(name))
    except UnicodeEncodeError:
        return os.fsdecode(os.fspath(name).encode("utf-8", "surrogateescape"))


def readable_name(name: str) -> str:
    """For showing or storing: the same text under every locale."""
    return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
