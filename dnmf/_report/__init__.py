"""What people see of a result: the report, the cards in a notebook, and the plots."""
