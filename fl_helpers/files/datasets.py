read_dataset=None
