"""The calls: a file or a folder for each thing that a user can ask for.

Users' pickles name these modules, so a public name must stay importable from where it is.
"""
