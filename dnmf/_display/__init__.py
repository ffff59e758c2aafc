"""What people see: progress, plots and HTML."""
