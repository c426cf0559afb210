"""What keeps the programs and the stored trials of earlier releases working.

That is the former names of modules, and the keys under which users' functions were stored.
Nothing new belongs here.
"""
