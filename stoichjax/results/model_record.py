"""A model as JSON, and back."""

import ast
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict

from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Model
from stoichjax.models.catalogue import CATALOGUE, class_from_source

# The class syntax cannot declare a key that is called "class". Only a user's model has the last three.
ModelRecord = TypedDict(
    "ModelRecord",
    {
        "name": str,
        "states": list[str],
        "parameters": dict[str, float],
        "smoothing": float | str | None,
        "branch": dict[str, str],
        "class": NotRequired[str],
        "file": NotRequired[str],
        "source": NotRequired[str],
    },
)


class _Origin(NamedTuple):
    """The file that defines a class, and a text that defines it again. Either may be empty."""

    file: str
    source: str


def describe(model: Model) -> ModelRecord:
    """All that `rebuild` needs. For a user's model that includes its source text."""
    smoothing = model.smoothing
    record: ModelRecord = {
        "name": model.name,
        "states": list(model.state_names),
        "parameters": {name: float(value) for name, value in model.parameters.items()},
        "smoothing": smoothing if smoothing is None or isinstance(smoothing, str) else float(smoothing),
        "branch": model.branch,
    }
    if CATALOGUE.get(model.name) is not type(model):
        file, source = _origin(type(model))
        record |= {"class": type(model).__name__, "file": file, "source": source}
    return record


def rebuild(record: ModelRecord, *, model: Model | None = None, trust: bool = False) -> Model:
    """The model that `describe` recorded, with its parameters and reading.

    A stored source text is code, so it runs only with `trust`, or if its file is still here with the same text.
    `model` supplies the class instead.
    """
    cls = type(model) if model is not None else _find_class(record, trust)
    rebuilt = cls(**record["parameters"])
    if list(rebuilt.state_names) != record["states"]:
        raise StoichjaxError(f"The result has states {record['states']}, which {rebuilt.name} does not match.")
    edited = model is not None and record.get("source") and _origin(cls).source != record["source"]
    if edited or rebuilt.name != record["name"]:
        warn(f"The result was made with another definition of the model ({record['name']}) than the one supplied.")
    return rebuilt.on_branch(**record["branch"]).smoothed(record["smoothing"] or 0)


def _find_class(record: ModelRecord, trust: bool) -> type[Model]:
    if "class" not in record:
        if record["name"] not in CATALOGUE:
            raise StoichjaxError(f"The result's model {record['name']!r} is not in this catalogue. Upgrade stoichjax.")
        return CATALOGUE[record["name"]]
    name = record["class"]
    file = record["file"]
    source = record["source"]
    if source:
        for cls in _subclasses(Model):
            if cls.__name__ == name and _origin(cls).source == source:
                return cls
        text = _read(file)
        if trust or source in (text, _definitions(text)):
            return class_from_source(source, name, file)
    remedy = ", or, if you trust the result's author, run the copy stored in it (trust=True, --trust)" if source else ""
    raise StoichjaxError(
        f"The result uses the model {name} from {file or 'an interactive session'}, which is gone or has changed. "
        f"Supply the model (model=..., --model file.py:{name}){remedy}."
    )


def _subclasses(cls: type[Model]) -> Iterator[type[Model]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _origin(cls: type[Model]) -> _Origin:
    module = sys.modules.get(cls.__module__)
    file = getattr(module, "__file__", None) or ""
    if hasattr(module, "__stoichjax_source__"):
        return _Origin(file, vars(module)["__stoichjax_source__"])
    nested = cls.__qualname__ != cls.__name__
    if nested:
        return _Origin(file, "")
    if not file:  # A notebook keeps the text of its cells.
        try:
            return _Origin("", _definitions("".join(inspect.findsource(cls.rates)[0])))
        except (OSError, TypeError):
            return _Origin("", "")
    text = _read(file)
    return _Origin(str(Path(file).resolve()), _definitions(text) if cls.__module__ == "__main__" else text)


def _read(file: str) -> str:
    try:
        return Path(file).read_text(encoding="utf-8-sig") if file.endswith(".py") else ""
    except (OSError, UnicodeError):
        return ""


def _definitions(script: str) -> str:
    """A script's imports and definitions, and the assignments they need, without the work that the script does."""
    try:
        body = ast.parse(script).body
    except SyntaxError:
        return ""

    def names(node: ast.AST, context: type) -> set[str]:
        return {n.id for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, context)}

    def defines(node: ast.stmt) -> set[str]:
        if isinstance(node, ast.FunctionDef):
            return {node.name}
        return names(node, ast.Store) if isinstance(node, ast.Assign | ast.AnnAssign) else set()

    kept: list[ast.stmt] = [node for node in body if isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef)]
    for node in kept:  # The list grows while it is read, until nothing more is needed.
        needed = names(node, ast.Load) - names(node, ast.Store)
        kept += [other for other in body if other not in kept and defines(other) & needed]
    return "\n".join(ast.unparse(node) for node in body if node in kept)
