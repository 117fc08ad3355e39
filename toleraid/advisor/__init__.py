"""Which drive is slow, how drives fail, and how much parity to use. It needs the extra `analysis`."""
