"""The Gymnasium env, its vector form, wrappers and rendering."""
