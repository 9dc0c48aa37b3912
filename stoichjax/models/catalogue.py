"""Find a model by its catalogue name, or in a user's file."""

import hashlib
import re
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from stoichjax import models
from stoichjax.core.arrays import Scalar
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model

T = TypeVar("T")

CATALOGUE: dict[str, type[Model]] = {
    cls.name: cls for cls in sorted((getattr(models, name) for name in models.__all__), key=lambda cls: cls.name)
}


def in_catalogue(model: Model) -> bool:
    """Whether its name alone finds the model again. A user's subclass may have the same name, and is not."""
    return CATALOGUE.get(model.name) is type(model)


def model(name: str, /, **parameters: Scalar) -> Model:
    """Get a model by its name in the catalogue, or as `"file.py:ClassName"`, `"script.R"` or `"script.R:function"`.

    Keywords replace the defaults of its parameters, as in `model("lke", K=1.0)`.
    """
    return model_with(name, parameters, {}, {})


def model_with(
    name: str, parameters: Mapping[str, Scalar], starts: Mapping[str, float], usual: Mapping[str, float]
) -> Model:
    """`starts` and the `usual` values of other parameters are for an R script that gives none."""
    if not _is_script(name):
        return _python_class(name)(**parameters)
    found, left = find_model(name, {**usual, **parameters}, starts)
    return found.replace(**{key: value for key, value in left.items() if key in parameters})


def find_model(name: str, settings: Mapping[str, T], starts: Mapping[str, object]) -> tuple[Model, dict[str, T]]:
    """The model at its defaults, and the settings that are still to be made.

    An R script takes from `settings` and `starts` what it lacks, and what decides the shape of its equations.
    """
    if script := _is_script(name):
        from stoichjax.models.desolve.model import read_script

        found = read_script(script["file"], script["function"] or "", settings, starts)
        return found, found._open_settings(settings)
    return _python_class(name)(), dict(settings)


def names_file(name: str) -> bool:
    return ".py" in name or bool(_is_script(name))


def _is_script(name: object) -> re.Match[str] | None:
    return re.fullmatch(r"(?P<file>.+\.[Rr])(?::(?P<function>[^:/\\]*))?", name) if isinstance(name, str) else None


def _python_class(name: str) -> type[Model]:
    if not isinstance(name, str):
        raise StoichjaxError(f'A model is named by text, such as "lin" or "file.py:ClassName", not by {name!r}.')
    if name in CATALOGUE:
        return CATALOGUE[name]
    file, _, class_name = name.rpartition(":")
    if name.endswith(".py"):
        raise StoichjaxError(f"Name the class too: {name}:ClassName.")
    if not file:
        raise unknown_name("model", name, CATALOGUE)
    try:
        source = Path(file).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise StoichjaxError(f"Cannot read the model file {file}: {getattr(error, 'strerror', error)}.") from None
    return class_from_source(source, class_name, str(Path(file).resolve()))


def class_from_source(source: str, class_name: str, file: str) -> type[Model]:
    """Run `source` as a module, once for each distinct text, and take a model class from it."""
    key = f"_stoichjax_model_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    if key not in sys.modules:
        module = sys.modules[key] = types.ModuleType(key)
        vars(module).update(__file__=file, __stoichjax_source__=source)
        # As for a script, the file may import its neighbours.
        sys.path.append(str(Path(file).parent))
        try:
            exec(compile(source, file, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[key]
            raise StoichjaxError(f"The model file {file} failed with {type(error).__name__}: {error}") from error
        finally:
            sys.path.remove(str(Path(file).parent))
    classes = {
        name: value
        for name, value in vars(sys.modules[key]).items()
        if isinstance(value, type) and issubclass(value, Model) and value is not Model
    }
    if class_name not in classes:
        raise unknown_name(f"model class in {file}", class_name, classes)
    return classes[class_name]
