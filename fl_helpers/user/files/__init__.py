"""Readers of users' files: device tables, traces and datasets, however they were saved."""
