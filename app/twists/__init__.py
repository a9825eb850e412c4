"""Learned twists and proposals, and their sleep losses."""
