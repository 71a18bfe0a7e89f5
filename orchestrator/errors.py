"""The failures that users are told about in words, and the exit code of each."""

import difflib
import errno
from collections.abc import Iterable
from pathlib import Path


class SwellError(Exception):
    """The campaign cannot go on. The message says why and what to do."""

    exit_code = 1


class InputError(SwellError):
    """A file or an argument is wrong. The message names the place and the remedy."""

    exit_code = 2


class KeyProblem(ValueError):
    """Raised by a validator of a whole table, to point at one of its keys."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class DamageError(SwellError):
    """A stored file does not match its checksum."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return f"{self.path} is damaged ({self.problem}). `swell run` redoes what it held."


class Interrupted(BaseException):
    """The user or the system asked the driver to stop."""

    exit_code = 130


class HandOver(BaseException):
    """The driver's own job is about to end, and its successor must take over."""

    exit_code = 75


def is_storage_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def explain_os_error(error: OSError) -> SwellError:
    place = f" {error.filename}" if error.filename else ""
    remedy = "Free some space or raise the quota" if is_storage_full(error) else "Put that right"
    return SwellError(
        f"Cannot use{place or ' the disk'}: {error.strerror or error}. "
        f"{remedy}, then give the same command again; finished runs are safe."
    )


def suggest(name: str, known: Iterable[str]) -> str:
    """A "did you mean" for a name that is not among the known ones, or else the list of them."""
    options = list(known)
    by_lower_case = {option.lower(): option for option in options}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    if not options:
        return "There is none to choose from."
    return f"Choose from: {', '.join(options[:20])}{', ...' if len(options) > 20 else ''}."
