"""From a method's name in a config to the method. No other code asks for that name."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from app.config.inference import InferenceOptions
from app.config.schema import NetworkOptions
from app.inference.auto import Auto
from app.inference.exact.solver import Exact
from app.inference.method import Method
from app.inference.smc.guide import Guide
from app.inference.smc.mean_field import MeanField
from app.inference.smc.method import SMC
from app.inference.smc.proposals import EulerProposal, Proposal, TwistedProposal
from app.inference.smc.twist import Twist
from app.model.base import Model
from app.model.kernel import EXPONENTIAL
from app.model.study import Group
from app.twists.graph_encoder import DataShape
from app.twists.learned import RECIPES, GraphTwist, Recipe

MakeTwist = Callable[[Recipe, Guide | None], Twist]


def method_for(options: InferenceOptions, learned: MakeTwist | None = None) -> Method:
    """`learned` builds the untrained networks of a method that has some."""
    step = options.step
    memory = options.memory
    nodes = options.batch_nodes
    if options.method == "exact":
        return Exact(nodes)
    if options.method == "mean-field":
        return MeanField(step=step, iterations=options.guide_iterations, memory=memory, batch_nodes=nodes)
    guide = Guide(options.guide_iterations) if options.guided else None
    twist: Twist | None = guide
    if options.has_network:
        assert learned is not None
        twist = learned(RECIPES[options.method], guide)
    sampler = SMC(
        twist,
        particles=options.particles,
        proposal=EulerProposal if twist is not None and options.proposal == "euler" else None,
        prior=options.prior,
        step=step,
        sweeps=options.sweeps,
        effort=options.effort,
        likelihood=options.likelihood,
        resample_below=options.resample_below,
        temperature=options.temperature,
        marginals=options.marginals,
        memory=memory,
        batch_nodes=nodes,
    )
    return Auto(sampler) if options.method == "auto" else sampler


def options_of(method: Method) -> dict[str, Any] | None:
    """The sections of a config that `method_for` would build it from. None if it has a part of the user's own."""
    if type(method) is Exact:
        return {"inference": InferenceOptions("exact")}
    if type(method) is MeanField:
        return {
            "inference": InferenceOptions("mean-field", step=method.longest_step, guide_iterations=method.iterations)
        }
    smc = method.sampler if type(method) is Auto else method
    if type(smc) is not SMC or smc.kind not in (Proposal, TwistedProposal, EulerProposal):
        return None
    twist = smc.twist
    sections = {}
    if twist is None or type(twist) is Guide:
        name = "bpf" if twist is None else "guided" if smc is method else "auto"
        guide = twist
    elif isinstance(twist, GraphTwist) and twist.sizes and smc is method:
        name = next(name for name, each in RECIPES.items() if each == twist.recipe)
        guide = twist.guide
        sections = {"network": twist.sizes}
    else:
        return None
    inference = InferenceOptions(
        name,
        guide=guide is not None,
        particles=smc.particles if smc.particles == smc.wake_particles else None,
        step=smc.longest_step,
        sweeps=smc.asked_sweeps,
        effort=smc.effort,
        likelihood=smc.likelihood,
        resample_below=smc.resample_below,
        proposal="euler" if smc.kind is EulerProposal else "kernel",
        prior="exponential" if smc.stepping == EXPONENTIAL else "euler",
        temperature=smc.temperature,
        marginals="paths" if smc.from_paths else "particles",
        memory=smc.memory,
        guide_iterations=guide.iterations if guide else None,
    )
    return sections | {"inference": inference}


def build_method(
    model: Model, groups: list[Group], options: InferenceOptions, network: NetworkOptions | None = None
) -> Method:
    """For a study on a graph."""
    if options.method == "auto" and options.sweeps == 0 and Auto.divide(model, groups)[1]:
        options = replace(options, method="guided")  # on a time grid, all groups are taken alike
    return method_for(
        options,
        lambda recipe, guide: GraphTwist(
            recipe, guide, network or NetworkOptions(), model, DataShape.of(model, groups)
        ),
    )


def path_sampler(options: InferenceOptions) -> SMC:
    """Guided SMC, for whatever needs paths of a run whose own method may have none."""
    particles = options.particles if options.guided else None
    return SMC(
        Guide(options.guide_iterations), particles=particles, step=options.step, resample_below=options.resample_below
    )
