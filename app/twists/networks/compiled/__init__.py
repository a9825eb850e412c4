"""The transformer's work on pairs of nodes, compiled. `app.twists.networks.transformer` holds the torch reference."""
