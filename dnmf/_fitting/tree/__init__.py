"""Trees of topics, grown from the top, and split topics, which are a tree's last step.

`driver.py` fits the top level as any fit. `dealing.py` gives each parent the rows that it leads,
`families.py` fits its children to those, and `growth.py` goes down level by level. `leaves.py` then
solves W against all leaves. `editing.py` takes the same steps for a split.
"""
