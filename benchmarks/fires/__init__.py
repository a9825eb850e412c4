"""The figures of docs/wildfires.md."""
