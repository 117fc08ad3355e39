"""What must survive a crash: superblocks, bitmaps, the journal, the stage, and the rows in doubt.

Promises: what is said to be durable is so on every member still serving, and `Superblocks.agreed` returns
only once the members on disk are the members in memory. No row of the data area is read or written here.
Needs: `members`.
"""
