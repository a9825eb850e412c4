"""The posterior of the parameters, from Python."""

from copy import deepcopy
from itertools import count

from app.common.errors import InputError, check_positive
from app.common.seeding import TRAINING, stream_seed
from app.estimation.mcmc.draws import Draws, draws_of
from app.estimation.mcmc.priors import has_priors
from app.estimation.mcmc.sampling import DRAWS, Sampling
from app.inference.auto import Auto
from app.inference.method import Method
from app.model.base import Model
from app.model.start import precondition
from app.model.study import StudyData


def sample_posterior(
    model: Model, study: StudyData, method: Method | None = None, *, draws: int = DRAWS, seed: int = 0
) -> Draws:
    """Draw the parameters from their posterior, with four Markov chains.

    Args:
        model: From `declare`, with ``priors``. Its values are where the chains start, and it is left as it is.
        study: The data. Series that are held out play no part.
        method: ``Exact()``, ``SMC(Guide())`` or, by default, ``Auto()``.
        draws: The effective draws wanted of every parameter, in the bulk and in the tails.
        seed: The same seed gives the same result.
    """
    method = Auto() if method is None else method
    if not isinstance(model, Model) or not isinstance(study, StudyData) or not isinstance(method, Method):
        raise InputError("sample_posterior: give a Model, a Study, and optionally a method such as Exact().")
    if not has_priors(model) or not model.names:
        raise InputError("sample_posterior: declare the model with `priors`, and with a parameter that is not fixed.")
    for name, value in (pair for each in model.declared_parameters for pair in each.pinned.items()):
        raise InputError(f"parameters.{name}: the chains cannot move from {value:g}. Start it inside, or fix it.")
    check_positive(draws=draws)
    model = deepcopy(model)
    method.check(model, study.train)
    precondition(model, study.train)
    sampling, rounds = Sampling(model, method, study.train, draws), count()
    while not sampling.state.ended:
        sampling.round(stream_seed(TRAINING, seed, next(rounds)))
    return draws_of(sampling.state, sampling.priors)
