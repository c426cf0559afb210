"""The `fl-helpers` command."""
