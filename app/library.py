"""Declared models, from Python."""

from typing import Any

from app.config.settings import File, config_with
from app.model.base import Model
from app.model.declared import DeclaredModel
from app.model.language.declare import declare as declaration_of


def declare(config: File | None = None, **model: Any) -> Model:
    """Build a model from the words of a config's ``model`` section.

    It gets the compiled kernels, and Gibbs sweeps in continuous time.

    Args:
        config: A YAML file or a bundled name, such as ``"sirs"``, whose model to start from.
        **model: ``states``, ``initial``, ``transitions``, ``emissions``, ``parameters`` and the section's other
            keys. Every name needs a value in ``parameters``.
    """
    given = config_with(config, {"model": model} if model else {})
    return DeclaredModel(declaration_of(given), given)
