"""How much parity to use: layouts ranked by capacity and MTTDL, and what a failure log adds to that."""
