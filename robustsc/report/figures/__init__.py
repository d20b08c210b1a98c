"""Matplotlib figures. They load on first use, so that a page does not wait for Matplotlib."""
