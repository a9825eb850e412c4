"""Encoders: tensors in, tensors out."""
