"""What reads and guards a user's own things: files, functions and PyTorch models.

This folder is closed: it gets no new file format, guess or probe. Mend its faults, and otherwise
write a message that names the cure.
"""
