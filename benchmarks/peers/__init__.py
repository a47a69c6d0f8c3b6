"""Other solvers, each given exact derivatives and sensible settings."""
