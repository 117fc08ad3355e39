"""PostgreSQL's pgbench on ext4 over the array.

`volume` mounts the array, `cluster` runs the database on it, and `lifetime` sees that both are taken down.
"""
