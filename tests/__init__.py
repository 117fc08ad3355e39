"""The tests run the modules that the daemon runs: the compiled ones, unless they are outdated."""

from toleraid import compiled

IS_COMPILED = compiled.use()
