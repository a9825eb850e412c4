"""The transformer's work on pairs of nodes, compiled. `app.networks.transformer` holds the torch reference."""
