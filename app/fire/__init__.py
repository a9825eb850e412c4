"""Wildfires: a continuous-time model of spread between cells, seen by satellite passes."""
