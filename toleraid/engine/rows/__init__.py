"""Reading and changing rows consistently.

Promises: a read gives the right bytes or an error, from whichever members answer first. A write leaves its
rows consistent, or halts the array in a state that recovery can finish. Bad sectors and lost rows are
announced, and mended elsewhere.
Needs: `records` and `members`.
"""
