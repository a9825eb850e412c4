"""Whole fires: a continuous-time model of spread, seen by satellite passes."""
