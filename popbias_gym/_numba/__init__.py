"""Support for compiled code: the decorators, their cache on disk, and vector instructions."""
