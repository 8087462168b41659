"""Local electricity market studies on distribution feeders."""
