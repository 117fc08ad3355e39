"""From a client's bytes to rows: splitting requests, and joining those that belong together.

Promises: each request is answered once, and none fails for the sake of one that it was joined to.
Needs: `rows`, and of the floors beneath it the blank zones and the means to flush.
"""
