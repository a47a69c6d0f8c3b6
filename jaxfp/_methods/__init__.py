"""The methods: the default, the paper's, and optimality criteria."""
