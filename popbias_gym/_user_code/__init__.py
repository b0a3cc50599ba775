"""Handling the classes and functions that users hand over: loading, naming and copying them."""
