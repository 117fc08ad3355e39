"""An array's config: what it may say, its file, and what a reload changes. A bad one is refused whole.

It needs `common`, and `schema` needs pydantic.
"""
