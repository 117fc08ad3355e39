"""Finds an array's drives and prepares new ones, with blocking I/O and no engine.

Looking writes nothing, and every refusal comes before a drive is overwritten. It needs `common` and `config`.
"""
