"""Put a case to stoichjax as a user would, and keep what it warns of."""

import functools
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import stoichjax as sj

from .cases import MODELS_PER_STRUCTURE, Case, draw_case
from .source import CLASS_NAME, model_source

Answer = TypeVar("Answer")


class NoAnswer(Exception):
    """stoichjax raised an error."""


def source_of(seed: int) -> str:
    """The model's file. Its defaults are those of the structure's first seed, and the others set every parameter."""
    first = draw_case(seed - seed % MODELS_PER_STRUCTURE)
    return model_source(first.structure, first.to_user(first.values))


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="stoichjax-validation-")


@functools.cache
def _template(number: int) -> sj.Model:
    path = Path(_folder().name) / f"structure_{number}.py"
    path.write_text(source_of(number * MODELS_PER_STRUCTURE))
    return sj.model(f"{path}:{CLASS_NAME}")


def model_of(case: Case, **changes: float) -> sj.Model:
    """The model in the user's units. `changes` are in plain units."""
    template, _ = call(_template, case.seed // MODELS_PER_STRUCTURE)
    return template.replace(**case.to_user({**case.values, **changes}))


def totals_start(case: Case) -> Mapping[str, float] | None:
    """`initial` for a search, which needs a start only for the totals of a closed jar."""
    return case.to_user(case.inoculum) if case.structure.closed else None


def call(function: Callable[..., Answer], *arguments: object, **options: object) -> tuple[Answer, frozenset[str]]:
    """The function's result, and the codes of the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = function(*arguments, **options)
        except sj.StoichjaxError as error:
            raise NoAnswer(f"error: {error}") from error
        except Exception as error:
            raise NoAnswer(f"crash: {error!r}") from error
    notes = [one.message.args[0] for one in caught if isinstance(one.message, sj.StoichjaxWarning)]
    return answer, frozenset(getattr(note, "code", "uncoded") for note in notes)
