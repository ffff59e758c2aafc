"""From a call's arguments to a session: V, its memory plan, and an engine that passes over it."""
