"""The process behind `serve`: it starts engines, replaces one that dies, and answers commands.

It does whatever may block, so that the engine never has to. It needs every other folder but `doctor` and
`engine_process`, which it starts by name.
"""
