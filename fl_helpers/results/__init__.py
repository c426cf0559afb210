"""What runs leave behind: the store of finished trials, and statistics over their tables.

Nothing here trains or draws.
"""
