"""Who is present, and I/O on them.

Promises: a member whose I/O fails is judged in one place, and once it has left gets no more. When too few
are left the roster halts. Every such change is announced, and none is recorded here.
Needs: open drives, and the superblocks found on them.
"""
