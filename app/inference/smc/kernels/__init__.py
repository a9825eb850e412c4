"""Compiled CPU kernels for work that goes node by node, where torch would spend its time on overhead."""
