"""The public functions: check the arguments, open the data, run an algorithm, name the result."""
