"""What keeps the programs and the stored trials of earlier releases working.

That is the former names of modules, the keys under which users' functions were stored, and a check
for models that those releases trained wrongly. Nothing new belongs here.
"""
