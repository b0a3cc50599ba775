"""Reading and writing tables: ratings, titles and slate logs."""
