"""From a client's bytes to rows: splitting requests, joining those that belong together, and the stage.

Promises: each request is answered once, and none fails for the sake of one that it was joined to. A read
sees every acknowledged write, in place or not.
Needs: `rows`, and of the floors beneath it the blank zones, the stage's copies and the means to flush.
"""
