"""The paper's model of fire weeks, literally: rates that read the whole state, and twisted SMC."""
