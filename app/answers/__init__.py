"""What a study quotes beyond its parameters: derived quantities, sources of infection, and scenarios."""
