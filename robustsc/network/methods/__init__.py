"""The methods that solve a design problem, and the choice among them."""
