"""The first line of a text file may be a title. Skipping one never drops data: it must be plainly prose."""

import difflib
import re
import warnings
from collections.abc import Iterable

from qptorch.files.atomic import PathLike


def is_prose(line: str, keywords: Iterable[str] = ()) -> bool:
    """Mostly words, of which the first is not one of the format's `keywords`, even mistyped."""
    words = [word.strip("\"',;.:()") for word in line.split()]
    plain = [word for word in words if re.fullmatch(r"[^\W\d_]{2,}(-\w+)*", word)]
    if not plain or not words[0][:1].isalpha():
        return False
    keywords = [keyword.lower() for keyword in keywords]
    first = re.split(r"[(\[=:]", words[0])[0].lower()
    return not difflib.get_close_matches(first, keywords, n=1, cutoff=0.75)


def note_title(path: PathLike, number: int, line: str) -> None:
    warnings.warn(f"{path}: line {number} is taken as a title, and skipped: {line.strip()[:60]!r}", stacklevel=2)


def first_content(text: str) -> tuple[int, str, str]:
    """The number and the text of the first line that is not blank, and the whole with that line blanked."""
    lines = text.split("\n")
    index = next((index for index, line in enumerate(lines) if line.strip()), 0)
    return index + 1, lines[index].strip(), "\n" * (index + 1) + "\n".join(lines[index + 1 :])
