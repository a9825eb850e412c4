"""The programs that the product is timed against."""
