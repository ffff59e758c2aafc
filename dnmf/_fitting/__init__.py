"""The course of each call that fits or solves, from its checked arguments to its result."""
