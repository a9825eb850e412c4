"""Declared models, from Python."""

from collections.abc import Mapping
from typing import Any

from app.config.settings import File, config_with
from app.model.base import Model
from app.model.declared import DeclaredModel
from app.model.language.declare import declare as declaration_of
from app.model.potential import Potential


def declare(config: File | None = None, potentials: Mapping[str, Potential] | None = None, **model: Any) -> Model:
    """Build a model from the words of a config's ``model`` section.

    It gets the compiled kernels, and Gibbs sweeps in continuous time.

    Args:
        config: A YAML file or a bundled name, such as ``"sirs"``, whose model to start from.
        potentials: For each column of a study's ``counts``, its law. A model that has any gets no sweeps.
        **model: ``states``, ``initial``, ``transitions``, ``emissions``, ``parameters`` and the section's other
            keys. Every name needs a value in ``parameters``.
    """
    given = config_with(config, {"model": model} if model else {})
    return DeclaredModel(declaration_of(given), None if potentials else given, potentials)
