"""`toleraid bench`: repeated runs of fio, and how far they agree.

The method is that of "On the Performance Variation in Modern Storage Stacks". `plan` says what to run,
`measuring` runs it on `targets`, `report` and `cautions` judge it, and `tables` and `page` show it.
`opening` is the mixed load that comes before all that.
"""
