"""The memory plan, and the passes over V on threads or a cluster."""
