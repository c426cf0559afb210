"""The `fl-helpers` command, which runs notebooks without a screen, or copies them to a folder."""
