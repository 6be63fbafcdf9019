"""Lists the variables of a file or an object, without judging what their numbers mean."""
