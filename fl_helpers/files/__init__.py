"""Users' files: device tables and datasets in, CSV out."""
